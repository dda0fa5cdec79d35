"""A DNS server on UDP and TCP, which asks nobody else."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import dns.exception
import dns.message

from tollkit.endpoints import Tcp, listening

Answer = Callable[[dns.message.Message], dns.message.Message]

_UNREADABLE = (dns.exception.DNSException, IndexError)


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, answer: Answer) -> None:
        self._answer = answer

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, client: Any) -> None:
        with suppress(*_UNREADABLE):
            query = dns.message.from_wire(data)
            wire = self._answer(query).to_wire(
                max_size=max(query.payload, 512), prefer_truncation=True
            )
            self._transport.sendto(wire, client)


@asynccontextmanager
async def serving(endpoint: Tcp, answer: Answer) -> AsyncIterator[None]:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, asyncio.CancelledError, OSError, *_UNREADABLE):
            while length := int.from_bytes(await reader.readexactly(2)):
                response = answer(dns.message.from_wire(await reader.readexactly(length)))
                writer.write(response.to_wire(max_size=65535, prepend_length=True))
        writer.close()

    udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: _Datagrams(answer), local_addr=(endpoint.host, endpoint.port)
    )
    with listening(endpoint) as listener:
        tcp = await asyncio.start_server(converse, sock=listener)
        try:
            yield
        finally:
            tcp.close()
            udp.close()
