"""The world around a throwaway gateway. Runs on its host, with the installed mailtoll's Python.

world.py serve                     DNS, a DHT, LND and everyone else's mail server, on loopback
world.py story SENDER MX PAY_URL   A stranger writes to alice through that MX, and pays
world.py send SENDER TO SUBJECT    Prints the reply to that message
world.py pay LINK                  Pays the invoice of that link
"""

import asyncio
import smtplib
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from pipe_transport.wire.swarm import NODE, SIDECAR
from policyd import sandbox
from policyd.sandbox import client, nameserver, sink
from policyd.sandbox.lnd import server as lnd
from policyd.sandbox.lnd import wallet
from policyd.sandbox.zone import Zone
from tollkit import daemon
from tollkit.endpoints import Tcp

STATE = Path("/srv/world")
DNS, DHT, LND, SINK = (Tcp("127.0.0.1", port) for port in (5353, 49000, 10009, 2525))
RESOLVER = Tcp("127.0.0.1", 53)  # for the programs that read resolv.conf
ALICE = "alice@example.org"


async def serve() -> None:
    zone, ready = Zone({}, STATE / "records"), Path("/run/testnet-ready")
    testnet = Path(sandbox.__file__).with_name("testnet.js")
    dht = await asyncio.create_subprocess_exec(NODE, testnet, SIDECAR, str(DHT.port), ready)
    await asyncio.to_thread(client.wait_for, "the DHT", ready.exists)
    async with (
        nameserver.serving(DNS, zone.answer),
        nameserver.serving(RESOLVER, zone.answer),
        lnd.serving(STATE / "lnd", LND),
        sink.serving(SINK, STATE / "sent"),
    ):
        daemon.say_ready("the world")
        await dht.wait()


def write(sender: str, recipient: str, subject: str, mx: str = "127.0.0.1") -> client.Exchange:
    author = sender or "mailer-daemon@elsewhere.example"
    head = f"From: {author}\r\nTo: {recipient}\r\nMessage-ID: <{subject}.{author}>\r\n"
    head += f"Date: Sun, 20 Dec 2026 08:00:00 +0000\r\nSubject: {subject}\r\n"
    # From outside mynetworks, as a stranger's server is.
    with closing(smtplib.SMTP(mx, 25, "out.sender.example", 60, ("127.9.9.9", 0))) as smtp:
        smtp.ehlo()
        return client.transact(smtp, sender, f"{head}\r\nHello.\r\n".encode(), [recipient])


def pay(link: str) -> None:
    page = f"http://127.0.0.1:8025{urlsplit(link).path}"
    wallet.pay(
        STATE / "lnd", LND, client.http("GET", page, Accept="application/json").json["invoice"]
    )


def story(sender: str, mx: str, pay_url: str) -> None:
    token = Path("/var/lib/mailtoll-inbox/alice/api.token").read_text().strip()
    manifest = {"smtp": f"{mx}:25", "lnd": str(LND), "sent": STATE / "sent"}
    world = client.Sandbox(
        STATE, manifest | {"inbox": "http://127.0.0.1:2580", "inbox_token": token}
    )

    def send(subject: str, recipient: str = ALICE) -> client.Exchange:
        return write(sender, recipient, subject, mx)

    client.wait_for("alice's daemon to connect", world.is_connected)
    for stray in ("nobody@example.org", "someone@elsewhere.example"):
        reply = send("stray", stray).recipients[stray]
        assert reply[0] in "45", f"mail for {stray} got {reply}"

    first = send("first")
    assert first.code == 451, first
    path = client.link_in(first.reply).removeprefix("https://pay.example.org")
    assert client.http("GET", pay_url + path).status == 200
    (notice,) = client.wait_for("the notice", lambda: world.letters_to(sender))
    world.pay(client.invoice_in(notice.get_body(("plain",)).get_content()))
    (paid,) = client.wait_for("the paid message", lambda: world.messages("gate", sender))

    assert world.api("POST", f"/api/gate/{paid['id']}/accept").status == 200
    client.wait_for("the whitelist to reach the gateway", world.is_connected)
    second = send("second")
    assert second.code == 250, second
    client.wait_for("the free message", lambda: len(world.messages("inbox", sender)) == 2)


if __name__ == "__main__":
    verb, *arguments = sys.argv[1:]
    if verb == "serve":
        STATE.mkdir(exist_ok=True)
        daemon.run("world", serve())
    elif verb == "send":
        print(write(*arguments).reply)
    else:
        {"story": story, "pay": pay}[verb](*arguments)
