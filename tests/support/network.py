"""Machines behind routers that a test controls. The Internet is the test's own loopback.

Each machine is a network namespace whose only way out is a TUN device. Its router reads the UDP
packets there, and sends them on from loopback sockets of its own, as a NAT does.
"""

import fcntl
import ipaddress
import itertools
import os
import selectors
import socket
import struct
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pipe_transport.wire.swarm import NODE, SIDECAR
from policyd import sandbox
from policyd.sandbox.client import wait_for
from tests.support.sandbox import started
from tests.support.servers import free_endpoint, short_directory

LOCAL = "127.9.0.1"  # a machine's own loopback, since 127.0.0.0/16 is outside

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_numbers = itertools.count(1)


@contextmanager
def local_dht():
    """Yields its bootstrap node."""
    endpoint, script = free_endpoint(), Path(sandbox.__file__).parent / "testnet.js"
    with short_directory() as home:
        command = [NODE, script, SIDECAR, str(endpoint.port), home / "ready"]
        with started(*command, log=home / "log"):
            wait_for("the DHT", (home / "ready").exists)
            yield endpoint


class Machine:
    """`nat` is "cone", "symmetric", or None for a firewall that drops all UDP."""

    def __init__(self, pid, tun, nat):
        number = next(_numbers)
        self.enter = ["nsenter", f"--net=/proc/{pid}/ns/net"]
        self.address, self._public = f"10.0.{number}.2", f"127.0.{number}.1"
        self.nat = nat
        self._tun = tun
        self._mappings = {}
        self._selector = selectors.DefaultSelector()
        self._is_off = False

    @classmethod
    @contextmanager
    def running(cls, nat):
        """It has no address until `plug_in`."""
        with ExitStack() as stack:
            holder = stack.enter_context(
                subprocess.Popen(
                    ["unshare", "--net", "sh", "-c", "echo; read _"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                )
            )
            holder.stdout.readline()
            stack.callback(os.close, tun := os.open("/dev/net/tun", os.O_RDWR))
            name = f"tun{holder.pid}"
            fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
            move = ["ip", "link", "set", name, "netns", str(holder.pid), "name", "wan"]
            subprocess.run(move, check=True)
            machine = cls(holder.pid, tun, nat)
            machine._shell(
                f"ip link set lo up; ip addr flush dev lo; ip addr add {LOCAL}/32 dev lo;"
                "echo 1 > /proc/sys/net/ipv4/conf/all/route_localnet"
            )
            (router := threading.Thread(target=machine._route)).start()
            stack.callback(router.join)
            stack.callback(setattr, machine, "_is_off", True)
            yield machine

    def plug_in(self):
        self._shell(
            f"ip addr add {self.address}/32 dev wan; ip link set wan up;"
            "ip route add 127.0.0.0/16 dev wan"
        )

    def _shell(self, script):
        subprocess.run([*self.enter, "sh", "-ec", script], check=True)

    def _route(self):
        self._selector.register(self._tun, selectors.EVENT_READ)
        while not self._is_off:
            for key, _ in self._selector.select(0.05):
                with suppress(OSError):
                    self._inward(key.fileobj, *key.data) if key.data else self._outward()
        self._selector.close()
        for outside, _ in self._mappings.values():
            outside.close()

    def _outward(self):
        packet = os.read(self._tun, 65536)
        if not self.nat or packet[0] != 0x45 or packet[9] != socket.IPPROTO_UDP:
            return
        port, far_port = struct.unpack("!HH", packet[20:24])
        far = socket.inet_ntoa(packet[16:20]), far_port
        assert ipaddress.ip_address(far[0]).is_loopback
        key = (port, far) if self.nat == "symmetric" else port
        if key not in self._mappings:
            outside = socket.socket(type=socket.SOCK_DGRAM)
            outside.bind((self._public, 0))
            self._mappings[key] = outside, (known := set())
            self._selector.register(outside, selectors.EVENT_READ, (port, known))
        outside, known = self._mappings[key]
        known.add(far)
        outside.sendto(packet[28:], far)

    def _inward(self, outside, port, known):
        data, far = outside.recvfrom(65536)
        if not self.nat or far not in known:
            return
        ends = socket.inet_aton(far[0]) + socket.inet_aton(self.address)
        head = struct.pack("!BBHIBB", 0x45, 0, 28 + len(data), 0, 64, socket.IPPROTO_UDP)
        checksum = -sum(struct.unpack("!9H", head + ends)) % 0xFFFF  # RFC 1071
        udp = struct.pack("!4H", far[1], port, 8 + len(data), 0)
        os.write(self._tun, head + checksum.to_bytes(2) + ends + udp + data)
