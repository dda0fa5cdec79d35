"""One Hyperswarm connection, as packets. Noise has already proved the key at each end."""

import asyncio
import io
from collections.abc import AsyncIterator
from contextlib import suppress

from twisted.logger import Logger

from pipe_transport.wire import packets
from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.packets import Error, Packet, PacketError

MAX_BAD_PACKETS = 20
PIECE_BYTES = 256 * 1024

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
        self._writing = asyncio.Lock()

    async def send(self, packet: Packet) -> None:
        await self.write(await asyncio.to_thread(self.encode, packet))

    def encode(self, packet: Packet) -> bytes:
        return packets.encode(packet, self._identity, self.peer)

    async def write(self, line: bytes) -> None:
        """In pieces, or the transport would keep a copy of it all."""
        async with self._writing:
            for start in range(0, len(line), PIECE_BYTES):
                self._writer.write(line[start : start + PIECE_BYTES])
                try:
                    await self._writer.drain()
                except asyncio.CancelledError:
                    self.close()  # nothing can follow half a line
                    raise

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
                del line
                if packet is not None:
                    yield packet
                del packet  # either may be a whole message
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
        line, piece = io.BytesIO(), b""
        while not piece.endswith(b"\n"):
            try:
                piece = await self._reader.readuntil(b"\n")
            except asyncio.LimitOverrunError as overrun:
                piece = await self._reader.readexactly(overrun.consumed)
            except (asyncio.IncompleteReadError, ConnectionError):
                return b""
            line.write(piece)
            if line.tell() > max_bytes:
                raise PacketError(f"a packet may have at most {max_bytes} bytes")
        return line.getvalue()
