"""A real signer and a real daemon, each on a machine of its own, on networks that misbehave."""

import json
import subprocess
import time
from contextlib import ExitStack

import pytest

from inboxd.config import Config as InboxConfig
from policyd.sandbox.client import wait_for
from tests.support.mail import ALICE
from tests.support.network import LOCAL, Machine, local_dht
from tests.support.sandbox import BIN, started
from tollkit import settings

# Hyperswarm on its own takes five minutes.
RECOVERY_SECONDS = 30


class World:
    def __init__(self, make_gateway, directory, stack):
        self._stack, self._directory = stack, directory
        self._swarm = {"bootstrap": [str(stack.enter_context(local_dht()))]}
        self._make_gateway = make_gateway

    def machine(self, nat, *, plugged_in=True):
        machine = self._stack.enter_context(Machine.running(nat))
        if plugged_in:
            machine.plug_in()
        return machine

    def start(self, at_gateway, at_home, *, bound=False):
        """`bound` has each end use its machine's address alone."""

        def swarm(machine):
            return self._swarm | ({"host": machine.address} if bound else {})

        gateway = self._make_gateway(swarm=swarm(at_gateway))
        pinned = {"url": "https://pay.mail.test", "key": gateway.keyring.public_key().hex}
        values = {
            "gateway": pinned | {"address": ALICE},
            "api": {"listen": f"{LOCAL}:2580"},
            "swarm": swarm(at_home),
        }
        (path := self._directory / "alice/inbox.toml").parent.mkdir()
        path.write_text(settings.render(InboxConfig, values))
        gateway.alice.save(settings.check(InboxConfig, values, path).paths.key)
        self._mailtoll = [*at_gateway.enter, BIN / "mailtoll", "--config", gateway.path]
        self._inbox = [*at_home.enter, BIN / "mailtoll-inbox", "--config", path]
        for name, command in (
            ("signer", [*self._mailtoll, "serve", "signer"]),
            ("inbox", [*self._inbox, "run"]),
        ):
            self._stack.enter_context(started(*command, log=self._directory / f"{name}.log"))
        self.both_say("serving")

    def log(self, name):
        return (self._directory / f"{name}.log").read_text()

    def both_say(self, words):
        wait_for(words, lambda: all(words in self.log(it) for it in ("signer", "inbox")))

    def doctor(self):
        command = [*self._mailtoll, "doctor", "swarm"]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    def status(self):
        return json.loads(subprocess.check_output([*self._inbox, "status"]))

    def seconds_to_connect(self, times=1):
        start = time.monotonic()
        wait_for("a connection", lambda: self.log("inbox").count(" connected to the") >= times)
        return time.monotonic() - start


@pytest.fixture
def world(make_gateway, tmp_path):
    with ExitStack() as stack:
        yield (made := World(make_gateway, tmp_path, stack))
    assert "sidecar" not in made.log("signer") + made.log("inbox")


def test_blocked_udp_is_named_and_both_ends_meet_soon_after_it_may_pass(world):
    machines = [world.machine(None), world.machine(None)]
    world.start(*machines)
    done = world.doctor()
    assert (done.returncode, "UDP is blocked" in done.stdout) == (1, True)
    assert "UDP is blocked" in world.status()["connectionProblem"]
    assert world.log("signer").count("UDP is blocked") == 1
    for machine in machines:
        machine.nat = "cone"
    assert world.seconds_to_connect() < RECOVERY_SECONDS
    assert world.status()["connectionProblem"] is None


def test_both_ends_meet_when_they_get_an_address_and_again_after_an_outage(world):
    at_gateway, at_home = machines = [world.machine("cone", plugged_in=False) for _ in range(2)]
    world.start(*machines, bound=True)
    world.both_say("swarm.host is not an address of this machine")
    for machine in machines:
        machine.plug_in()
    assert world.seconds_to_connect() < RECOVERY_SECONDS
    at_gateway.nat = at_home.nat = None
    wait_for("the daemon to notice", lambda: "disconnected" in world.log("inbox"))
    at_gateway.nat = at_home.nat = "cone"
    assert world.seconds_to_connect(times=2) < RECOVERY_SECONDS


def test_symmetric_nat_at_both_ends_is_named(world):
    world.start(world.machine("symmetric"), world.machine("symmetric"))
    wait_for("the cause", lambda: "symmetric NAT" in world.log("inbox"))
    status = world.status()
    assert not status["connected"]
    assert "symmetric NAT, and the gateway seems to be too" in status["connectionProblem"]
    assert "behind symmetric NAT" in world.doctor().stdout
