"""How one process tells another that there is new work in the database.

A ring carries nothing and may be lost: every worker also polls.
"""

import asyncio
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from tollkit.endpoints import Unix, explaining

Bell = Literal["signer", "web"]


class Bells:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def ring(self, bell: Bell) -> None:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as ringer:
            ringer.sendto(b"!", socket.MSG_DONTWAIT, str(self._path(bell)))

    @contextmanager
    def listening(self, bell: Bell) -> Iterator[Callable[..., asyncio.Event]]:
        """Yields a maker of events, one for each worker, that are set whenever the bell rings."""
        events: list[asyncio.Event] = []

        def new_event(own: asyncio.Event | None = None) -> asyncio.Event:
            events.append(own or asyncio.Event())
            return events[-1]

        def heard() -> None:
            with suppress(BlockingIOError):
                listener.recv(1, socket.MSG_DONTWAIT)
            for event in events:
                event.set()

        path = self._path(bell)
        loop = asyncio.get_running_loop()
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
            with explaining(Unix(path)):
                path.unlink(missing_ok=True)
                listener.bind(str(path))
            loop.add_reader(listener, heard)
            try:
                yield new_event
            finally:
                loop.remove_reader(listener)

    def _path(self, bell: Bell) -> Path:
        return self._directory / f"{bell}.bell"
