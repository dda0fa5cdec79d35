"""Twisted's servers on the running asyncio loop, so that all other code is plain `async def`."""

import asyncio
import socket
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory

from tollkit.daemon import to_the_end
from tollkit.endpoints import Endpoint, Unix, check_free, listening, restrict
from tollkit.files import PRIVATE

T = TypeVar("T")


def new_reactor() -> AsyncioSelectorReactor:
    """A reactor of the caller's own. The loop drives it, so it is never installed or run."""
    return AsyncioSelectorReactor(asyncio.get_running_loop())


@contextmanager
def serving(
    reactor: AsyncioSelectorReactor,
    endpoint: Endpoint,
    factory: Factory[Any],
    group: str | None = None,
) -> Iterator[None]:
    factory.noisy = False
    untyped: Any = reactor
    if isinstance(endpoint, Unix):
        # Not adopted like the other kind: Twisted would open such a socket to every user.
        check_free(endpoint)
        port = untyped.listenUNIX(str(endpoint.path), factory, socket.SOMAXCONN, PRIVATE)
        restrict(endpoint, group)
    else:
        with listening(endpoint) as listener:
            port = untyped.adoptStreamPort(listener.fileno(), listener.family, factory)
    try:
        yield
    finally:
        port.stopListening()


def deferred(coroutine: Coroutine[Any, Any, T]) -> Deferred[T]:
    """Run the coroutine to its end, even if the client that asked for it goes away."""
    return Deferred.fromFuture(to_the_end(coroutine))
