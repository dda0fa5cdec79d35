"""A real Nostr relay, from nostr-sdk. It keeps its events in memory."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec

from tollkit.endpoints import Tcp

IS_INSTALLED = find_spec("nostr_sdk") is not None


@asynccontextmanager
async def serving(endpoint: Tcp) -> AsyncIterator[None]:
    from nostr_sdk import LocalRelayBuilder

    relay = LocalRelayBuilder().addr(endpoint.host).port(endpoint.port).build()
    await relay.run()
    try:
        yield
    finally:
        relay.shutdown()
