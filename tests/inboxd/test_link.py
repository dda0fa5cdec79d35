"""The daemon's side of the protocol, over a socket pair."""

import asyncio
import socket
from contextlib import asynccontextmanager

import pytest

from pipe_transport.wire import packets
from pipe_transport.wire.connection import Connection
from pipe_transport.wire.keys import Identity
from pipe_transport.wire.packets import GateAck, GateConfirm, GatewayMoved, WhitelistAck
from pipe_transport.wire.registration import succession_proof
from tests.support.mail import compose
from tests.support.servers import until

MESSAGE = compose("bob@x.example")


@asynccontextmanager
async def connected(home, gateway=None):
    """Yields a function that sends packets as the gateway, and returns the daemon's next one."""
    gateway = gateway or home.gateway
    near, far = [await asyncio.open_connection(sock=each) for each in socket.socketpair()]
    conversation = asyncio.create_task(
        home.link.converse(Connection(home.alice, gateway.public, *far))
    )
    conversation.add_done_callback(lambda _: far[1].close())

    async def exchange(*sent, signer=gateway):
        near[1].writelines([b"", *(packets.encode(it, signer, home.alice.public) for it in sent)])
        line = await asyncio.wait_for(near[0].readline(), 60)
        return line and packets.decode(line, home.alice.public, gateway.public)

    yield exchange
    near[1].close()
    await conversation


def test_a_message_is_acknowledged_only_once_it_is_stored(home):
    packet = home.packet(MESSAGE)

    async def scenario():
        async with connected(home) as exchange:
            await exchange()
            away = (home.maildir / ".Gate/tmp").rename(home.maildir / "away")
            assert (await exchange(packet)).error == "the message could not be stored"
            away.rename(home.maildir / ".Gate/tmp")
            assert await exchange(packet) == GateAck(id=packet.id, action="pending")

    asyncio.run(scenario())
    assert home.files() == [".Gate/new"]


def test_a_wrong_signature_or_seal_is_refused_and_blocks_nothing(home):
    async def scenario():
        async with connected(home) as exchange:
            await exchange()
            forged = await exchange(home.packet(MESSAGE), signer=Identity.generate())
            unopenable = await exchange(home.packet(MESSAGE, sealed="AAAA"))
            assert "signature is wrong" in forged.error
            assert "does not open" in unopenable.error
            assert (await exchange(home.packet(MESSAGE, "main"))).action == "accepted"

    asyncio.run(scenario())
    assert home.files() == ["new"]


def test_a_packet_for_another_key_is_dropped(home):
    line = packets.encode(home.packet(MESSAGE), home.gateway, Identity.generate().public)
    with pytest.raises(packets.PacketError, match="signature is wrong"):
        packets.decode(line, home.gateway.public, home.alice.public)


def test_a_rules_acceptance_is_acknowledged_after_the_new_whitelist(home):
    home.add_rule("accept", fromDomain="x.example")
    packet = home.packet(MESSAGE)

    async def scenario():
        async with connected(home) as exchange:
            await exchange()
            assert [it.value for it in (await exchange(packet)).entries] == ["bob@x.example"]
            while not isinstance(answer := await exchange(), GateAck):
                pass
            assert answer == GateAck(id=packet.id, action="accepted")

    asyncio.run(scenario())


def test_only_the_pinned_key_is_spoken_to(home):
    async def scenario():
        async with connected(home, Identity.generate()) as exchange:
            return await exchange()

    assert asyncio.run(scenario()) == b""


def test_a_decision_is_repeated_until_the_gateway_confirms_it(home):
    message_id = home.receive()
    home.store.decide(message_id, "accepted")

    async def scenario():
        for confirm in (False, True):
            async with connected(home) as exchange:
                assert [entry.value for entry in (await exchange()).entries] == ["bob@x.example"]
                assert await exchange() == GateAck(id=message_id, action="accepted")
                if confirm:
                    await exchange(GateConfirm(id=message_id, action="accepted"), home.packet(b""))

    asyncio.run(scenario())
    assert message_id not in dict(home.unconfirmed())


def test_a_sync_is_sent_again_above_the_gateways_serial(home):
    async def scenario():
        async with connected(home) as exchange:
            await exchange()
            assert (await exchange(WhitelistAck(serial=500, applied=False))).serial == 501
            assert not home.link.is_synced
            await exchange(WhitelistAck(serial=501, applied=True), home.packet(b""))
            await until(lambda: home.link.is_synced)

    asyncio.run(scenario())


def test_the_pin_moves_only_to_a_key_that_has_agreed_and_stays_there(home):
    new = Identity.generate()

    def moved(consenting):
        proof = succession_proof(consenting, home.gateway.public, home.alice.public)
        return GatewayMoved(pubkey=new.public.hex, proof=proof)

    async def scenario():
        async with connected(home) as exchange:
            await exchange()
            assert "has not agreed" in (await exchange(moved(home.gateway))).error
            assert "signature is wrong" in (await exchange(moved(new), signer=new)).error
            assert home.link.gateway == home.gateway.public
            await exchange(moved(new), home.packet(MESSAGE))

    asyncio.run(scenario())
    home.store.close()
    home.start()
    assert home.link.gateway == new.public
