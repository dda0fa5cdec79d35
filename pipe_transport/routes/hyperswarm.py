"""The route to daemons that dial the gateway over Hyperswarm. See docs/protocol.md."""

import asyncio
from dataclasses import dataclass, field
from typing import NoReturn, Protocol

from twisted.logger import Logger

from pipe_transport.outbox import Consignment, RouteError
from pipe_transport.signer import gate_message
from pipe_transport.wire.connection import Connection
from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.packets import (
    MAX_DAEMON_PACKET,
    Action,
    Call,
    Error,
    GateAck,
    GateConfirm,
    Packet,
    Result,
    WhitelistAck,
    WhitelistSync,
)
from pipe_transport.wire.swarm import Swarm, SwarmSettings
from tollkit.whitelist import Listing

# A daemon has a minute to answer, plus the time that the message takes on a slow line.
ACK_SECONDS = 60
SLOW_BYTES_PER_SECOND = 50_000

log = Logger()


class Recipients(Protocol):
    """What the gateway records about daemons. Every method blocks until it has committed."""

    def arrived(self, key: PublicKey) -> bool:
        """Make the key's waiting mail due now. False if the key has no mailbox."""

    def acknowledged(self, key: PublicKey, consignment_id: str, action: Action) -> None: ...

    def replace_whitelist(self, key: PublicKey, serial: int, listing: Listing) -> WhitelistAck:
        """Applied only if the serial is higher than the last one."""

    def answer(self, key: PublicKey, call: Call) -> Result: ...


@dataclass
class _Daemon:
    connection: Connection
    awaited: dict[str, asyncio.Future[str | None]] = field(default_factory=dict)

    def answer(self, consignment_id: str, trouble: str | None) -> None:
        if (answer := self.awaited.get(consignment_id)) and not answer.done():
            answer.set_result(trouble)


class HyperswarmRoute:
    name = "hyperswarm"

    def __init__(
        self,
        gateway: Identity,
        settings: SwarmSettings,
        recipients: Recipients,
        wake: asyncio.Event,
    ) -> None:
        self._gateway = gateway
        self._recipients = recipients
        self._wake = wake
        self._swarm = Swarm(gateway, settings, self._converse)
        self._daemons: dict[PublicKey, _Daemon] = {}

    async def run(self) -> NoReturn:
        await self._swarm.run()

    def reaches(self, key: PublicKey) -> bool:
        return key in self._daemons

    async def carry(self, key: PublicKey, consignment: Consignment) -> None:
        packet = await asyncio.to_thread(gate_message, self._gateway, key, consignment)
        daemon = self._daemons.get(key)
        if daemon is None:
            raise RouteError("the daemon has disconnected")
        answer = daemon.awaited[packet.id] = asyncio.get_running_loop().create_future()
        patience = ACK_SECONDS + len(consignment.sealed) // SLOW_BYTES_PER_SECOND
        try:
            async with asyncio.timeout(patience):
                await daemon.connection.send(packet)
                trouble = await answer
        except TimeoutError:
            # Otherwise every retry would pile up in the buffer of a daemon that does not read.
            daemon.connection.close()
            trouble = f"no acknowledgement within {patience} seconds"
        finally:
            del daemon.awaited[packet.id]
        if trouble:
            raise RouteError(trouble)

    async def _converse(self, connection: Connection) -> None:
        key = connection.peer
        if not await asyncio.to_thread(self._recipients.arrived, key):
            await connection.refuse("this key has no mailbox at the gateway")
            return
        daemon = self._daemons[key] = _Daemon(connection)
        self._wake.set()
        log.info("daemon {key} connected", key=key)
        try:
            async for packet in connection.packets(MAX_DAEMON_PACKET):
                await self._handle(daemon, packet)
        finally:
            log.info("daemon {key} disconnected", key=key)
            if self._daemons.get(key) is daemon:
                del self._daemons[key]
            for consignment_id in daemon.awaited:
                daemon.answer(consignment_id, "the daemon has disconnected")

    async def _handle(self, daemon: _Daemon, packet: Packet) -> None:
        connection = daemon.connection
        match packet:
            case GateAck():
                await asyncio.to_thread(
                    self._recipients.acknowledged, connection.peer, packet.id, packet.action
                )
                daemon.answer(packet.id, None)
                await connection.send(GateConfirm(id=packet.id, action=packet.action))
            case WhitelistSync():
                try:
                    answer = await asyncio.to_thread(self._sync, connection.peer, packet)
                except ValueError as error:
                    await connection.refuse(f"{packet.TYPE}: {error}")
                else:
                    await connection.send(answer)
            case Call():
                result = await asyncio.to_thread(self._recipients.answer, connection.peer, packet)
                await connection.send(result)
            case Error():
                daemon.answer(packet.id or "", f"the daemon answered: {packet.error}")

    def _sync(self, key: PublicKey, sync: WhitelistSync) -> WhitelistAck:
        return self._recipients.replace_whitelist(key, sync.serial, sync.listing())
