"""New recipients: `mailtoll-inbox` as its user runs it, and a daemon written from the protocol."""

import asyncio
import base64
import hashlib
import json
from contextlib import asynccontextmanager

import pytest
from nacl.signing import VerifyKey

from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.swarm import Swarm, SwarmSettings
from policyd.sandbox.client import Sandbox, http, wait_for
from tests.support.mail import compose, stranger
from tests.support.sandbox import BIN, run, started
from tests.support.servers import free_endpoint


def init(sandbox, config, name, *options):
    url = sandbox.manifest["web"]
    return run("mailtoll-inbox", "--config", config, "init", name, "--gateway", url, *options)


def test_a_recipient_registers_runs_the_daemon_and_gets_waiting_mail(sandbox, tmp_path):
    config, listen, sender = tmp_path / "home/inbox.toml", free_endpoint(), stranger()
    assert "Registered erin@mail.test" in init(sandbox, config, "Erin").stdout
    assert (config.parent / "identity.key").stat().st_mode & 0o777 == 0o600
    sandbox.send(sender, compose(sender), ["erin@mail.test"])
    sandbox.pay_notice(sender)
    config.write_text(
        config.read_text()
        .replace('#listen = "127.0.0.1:2580"', f'listen = "{listen}"')
        .replace("#require_token = true", "require_token = false")
        .replace("#bootstrap = []", f'bootstrap = ["{sandbox.manifest["dht"]}"]')
        .replace('#host = "0.0.0.0"', 'host = "127.0.0.1"')
    )

    with started(BIN / "mailtoll-inbox", "--config", config, "run", log=tmp_path / "log") as daemon:
        erin = Sandbox(tmp_path, {"inbox": f"http://{listen}", "inbox_token": ""})
        wait_for("erin's daemon", erin.is_connected)
        wait_for("her mail", lambda: http("GET", f"http://{listen}/api/gate").json["total"])

    assert daemon.returncode == 0
    assert len(list(config.parent.glob("Maildir/.Gate/new/*"))) == 1
    assert not sandbox.messages("gate", sender)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("alice", [], "alice@mail.test is taken"),
        ("postmaster", [], "reserved"),
        ("no spaces", [], "a name has 1 to 64 letters"),
        ("frank", ["--gateway-key", Identity.generate().public], "has the key"),
    ],
)
def test_a_refused_init_says_why_and_can_be_run_again(sandbox, tmp_path, name, options, cause):
    refused = init(sandbox, tmp_path / "inbox.toml", name, *options)
    assert refused.returncode == 1
    assert cause in refused.stderr

    again = init(sandbox, tmp_path / "inbox.toml", stranger().partition("@")[0])
    assert again.returncode == 0
    assert again.stdout.splitlines()[0] == refused.stdout.splitlines()[0]  # the same key


def statement(purpose, audience, fields):
    """As docs/protocol.md has it, without the code that it describes."""
    canonical = json.dumps(fields, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    digest = hashlib.sha256(canonical.encode()).hexdigest()
    return f"mailtoll/1\n{purpose}\n{audience}\n{digest}".encode()


def register(sandbox, name):
    owner = Identity.generate()
    gateway = http("GET", f"{sandbox.manifest['web']}/api/gateway").json["pubkey"]
    claim = {"username": name, "pubkey": owner.public.hex}
    claim["signature"] = owner.sign(statement("REGISTER", gateway, claim))
    assert http("POST", f"{sandbox.manifest['web']}/api/register", claim).status == 201
    return owner, gateway


class Peer:
    def __init__(self, connection):
        self.reader, self.writer = connection._reader, connection._writer

    async def ask(self, packet):
        self.writer.write(
            (packet if isinstance(packet, bytes) else json.dumps(packet).encode()) + b"\n"
        )
        return await self.hear()

    async def hear(self):
        return json.loads(await asyncio.wait_for(self.reader.readline(), 60))


@asynccontextmanager
async def dialled(sandbox, owner, gateway):
    peers = asyncio.Queue()

    async def converse(connection):
        peers.put_nowait(Peer(connection))
        await asyncio.Event().wait()

    settings = SwarmSettings(bootstrap=[sandbox.manifest["dht"]], host="127.0.0.1")
    swarm = asyncio.create_task(Swarm(owner, settings, converse, PublicKey(gateway)).run())
    try:
        yield await asyncio.wait_for(peers.get(), 60)
    finally:
        swarm.cancel()
        await asyncio.wait([swarm])


def test_a_daemon_written_from_the_protocol_syncs_and_receives_plain_mime(sandbox):
    owner, gateway = register(sandbox, "grace")
    sender = stranger()
    message = compose(sender)
    sync = {
        "type": "WHITELIST_SYNC",
        "serial": 7,
        "entries": [{"type": "address", "value": sender}],
    }
    sync["signature"] = owner.sign(statement("WHITELIST_SYNC", gateway, sync))

    async def converse():
        async with dialled(sandbox, owner, gateway) as peer:
            assert await peer.ask(sync) == {"type": "WHITELIST_ACK", "serial": 7, "applied": True}
            assert not (await peer.ask(sync))["applied"]
            await asyncio.to_thread(sandbox.send, sender, message, ["grace@mail.test"])
            packet = await peer.hear()
            ack = {"id": packet["id"], "action": "accepted"}
            assert await peer.ask(ack | {"type": "GATE_ACK"}) == ack | {"type": "GATE_CONFIRM"}
            return packet

    packet = asyncio.run(converse())

    signature = bytes.fromhex(packet.pop("gatewaySignature"))
    signed = statement("GATE_MESSAGE", owner.public, packet)
    assert VerifyKey(bytes.fromhex(gateway)).verify(signed, signature)
    assert (packet["from"], packet["inbox"]) == (sender, "main")
    assert base64.b64decode(packet["mime"]).endswith(message)


def test_bad_packets_are_refused_and_harm_no_other_daemon(sandbox):
    owner, gateway = register(sandbox, "heidi")
    unsigned = {"type": "WHITELIST_SYNC", "serial": 1, "entries": [], "signature": "00"}

    async def converse():
        async with dialled(sandbox, owner, gateway) as peer:
            bad = [
                b"\xff{",
                b"[" * 100_000,
                {"type": "GATE_ACK", "id": 5},
                unsigned,
                b" " * 8_388_608,  # over by its newline: with more on its way, the hang-up can win
            ]
            return [(await peer.ask(packet))["error"] for packet in bad]

    errors = asyncio.run(converse())

    causes = ["not JSON", "not JSON", "GATE_ACK: id", "signature is wrong", "at most 8388608 bytes"]
    assert all(cause in error for cause, error in zip(causes, errors, strict=True)), errors
    friend = sandbox.friend()
    sandbox.send(friend, compose(friend))
    sandbox.arrived("inbox", friend)


def test_a_key_without_a_mailbox_is_turned_away(sandbox):
    gateway = http("GET", f"{sandbox.manifest['web']}/api/gateway").json["pubkey"]

    async def converse():
        async with dialled(sandbox, Identity.generate(), gateway) as peer:
            return await peer.hear()

    assert "no mailbox" in asyncio.run(converse())["error"]
