"""The senders, their DNS and their mail, which are the same for every contender."""

import base64
import ctypes
import random
import secrets
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from policyd.sandbox.client import wait_for
from tests.support import opendkim
from tests.support.mail import compose, dkim_key
from tests.support.sandbox import started
from tollkit.endpoints import Tcp, is_answering

DOMAINS = 500  # of friends, and as many of strangers
FRIENDS = 10  # on each mailbox's whitelist
FRIENDLY_NETWORK = "127.1.0.0/16"
NAME_SERVER = Tcp("127.0.0.1", 53)

_OWN_MOUNTS = 0x20000  # CLONE_NEWNS


def mailbox(number):
    return f"user{number}@mail.test"


def friend(of, which):
    """An address, and the client that sends its mail."""
    domain = (of * FRIENDS + which) % DOMAINS
    return f"f{of}.{which}@friend{domain}.example", f"127.1.{domain // 250}.{domain % 250 + 1}"


def stranger(number):
    domain = number % DOMAINS
    return f"s{number}@stranger{domain}.example", f"127.2.{domain // 250}.{domain % 250 + 1}"


def signed_mail(sender, recipient, size=10_000):
    """Some text, and an attachment that brings it to about that size."""
    attachment = base64.encodebytes(random.randbytes((size - 1500) * 57 // 78))
    body = (
        b"--part\r\n\r\n" + b"The report is attached, as we agreed.\r\n" * 10 + b"--part\r\n"
        b'Content-Type: application/pdf; name="report.pdf"\r\n'
        b"Content-Transfer-Encoding: base64\r\n\r\n"
    ) + attachment.replace(b"\n", b"\r\n")
    message = compose(
        sender,
        body + b"--part--\r\n",
        To=recipient,
        Subject=f"Report {secrets.token_hex(4)}",
        Content_Type="multipart/mixed; boundary=part",
    )
    return opendkim.signed(message, sender.partition("@")[2], "relaxed", "relaxed")


@contextmanager
def name_server():
    """dnsmasq, where every program looks for it. OpenDMARC can be told of no other place."""
    is_offline = [name for _, name in socket.if_nameindex()] == ["lo"]
    if not is_offline or ctypes.CDLL(None).unshare(_OWN_MOUNTS):
        raise SystemExit("The benchmarks need namespaces of their own; run `make bench`.")
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    key = dkim_key()[1]
    lines = ["no-resolv", "no-hosts", "local=/#/", "local-ttl=3600", "pid-file=", "log-facility=-"]
    for domain in (
        f"{kind}{at}.example" for kind in ("friend", "stranger") for at in range(DOMAINS)
    ):
        lines += [
            f'txt-record={domain},"v=spf1 ip4:127.0.0.0/8 -all"',
            f'txt-record=_dmarc.{domain},"v=DMARC1; p=reject"',
            f'txt-record=opendkim._domainkey.{domain},"{key[:250]}","{key[250:]}"',
        ]
    with tempfile.TemporaryDirectory() as name:
        settings, resolv = Path(name, "dnsmasq.conf"), Path(name, "resolv.conf")
        settings.write_text("\n".join(lines))
        resolv.write_text("nameserver 127.0.0.1\n")
        resolv.chmod(0o644)
        subprocess.run(["mount", "--bind", resolv, "/etc/resolv.conf"], check=True)
        with started("dnsmasq", "--keep-in-foreground", "-C", settings, log=Path(name, "log")):
            wait_for("dnsmasq", lambda: is_answering(NAME_SERVER))
            yield
