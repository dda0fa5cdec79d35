"""One Hyperswarm connection, as packets. Noise has already proved the key at each end."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from twisted.logger import Logger

from pipe_transport.wire import packets
from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.packets import Error, Packet, PacketError

MAX_BAD_PACKETS = 20

log = Logger()


class Connection:
    def __init__(
        self,
        identity: Identity,
        peer: PublicKey,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self.peer = peer
        self._identity = identity
        self._reader = reader
        self._writer = writer

    async def send(self, packet: Packet) -> None:
        await self.write(await asyncio.to_thread(self.encode, packet))

    def encode(self, packet: Packet) -> bytes:
        return packets.encode(packet, self._identity, self.peer)

    async def write(self, line: bytes) -> None:
        self._writer.write(line)
        await self._writer.drain()

    async def packets(self, max_bytes: int) -> AsyncIterator[Packet]:
        """Good packets until the peer leaves. A bad one is answered with an ERROR and skipped."""
        bad = 0
        try:
            while bad < MAX_BAD_PACKETS and (line := await self.line(max_bytes)):
                try:
                    packet = await asyncio.to_thread(
                        packets.decode, line, self.peer, self._identity.public
                    )
                except PacketError as error:
                    bad += 1
                    await self.refuse(str(error), error.about)
                    continue
                if packet is not None:
                    yield packet
        except PacketError as error:
            await self.refuse(str(error))

    async def refuse(self, reason: str, about: str | None = None) -> None:
        log.warn("refused a packet from {peer}: {reason}", peer=self.peer, reason=reason)
        with suppress(ConnectionError):
            await self.send(Error(error=reason, id=about))

    def finish(self) -> None:
        """Hang up once what has been written has left."""
        self._writer.close()

    def close(self) -> None:
        self._writer.transport.abort()

    async def line(self, max_bytes: int) -> bytes:
        """Empty at the end of the stream. The limit differs by peer, so it is not the reader's."""
        pieces: list[bytes] = []
        size = 0
        while not (pieces and pieces[-1].endswith(b"\n")):
            try:
                pieces.append(await self._reader.readuntil(b"\n"))
            except asyncio.LimitOverrunError as overrun:
                pieces.append(await self._reader.readexactly(overrun.consumed))
            except (asyncio.IncompleteReadError, ConnectionError):
                return b""
            size += len(pieces[-1])
            if size > max_bytes:
                raise PacketError(f"a packet may have at most {max_bytes} bytes")
        return b"".join(pieces)
