"""The life of a long-running process: start, say so, keep working, stop on a signal."""

import asyncio
import ctypes
import gc
import os
import resource
import signal
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeVar

from twisted.logger import Logger

from tollkit import logs
from tollkit.problems import Problem

Clock = Callable[[], float]

# As many as Postfix has SMTP servers by default, so that one slow lookup delays no other.
THREADS = 100
DRAIN_SECONDS = 10
LONGEST_REST_SECONDS = 0.2

_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

T = TypeVar("T")

_busy: set[object] = set()

log = Logger()


def run(name: str, main: Coroutine[Any, Any, None]) -> None:
    """Run `main` until it ends, or until SIGTERM or SIGINT cancels it."""

    async def until_signalled() -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(THREADS))
        task = asyncio.create_task(main)
        for number in (signal.SIGTERM, signal.SIGINT):
            # A second signal must not interrupt the clean-up that the first one began.
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with suppress(asyncio.CancelledError):
            await task

    logs.begin(name)
    _return_large_blocks()
    _allow_many_connections()
    try:
        asyncio.run(until_signalled())
    except* Problem as group:
        first: BaseException = group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from None


def _return_large_blocks() -> None:
    """glibc would learn to keep them after the first large message, in a heap for each thread."""
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 512 * 1024)
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)


def _allow_many_connections() -> None:
    """The usual limit of 1,024 files could be used up by idle clients."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def say_ready(serving: object) -> None:
    """Tell systemd or the supervisor that this process is serving, as sd_notify(3) does."""
    log.info("serving {what}", what=serving)
    gc.freeze()  # or each full collection would stop to walk all that has been imported
    if address := os.environ.pop("NOTIFY_SOCKET", None):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier, suppress(OSError):
            notifier.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)


@contextmanager
def busy() -> Iterator[None]:
    """Marks work, on any thread, that a stopping process should finish."""
    _busy.add(mark := object())
    try:
        yield
    finally:
        _busy.remove(mark)


def to_the_end(coroutine: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
    """Run it to its end even if its caller is cancelled, as long as the process drains."""
    task = asyncio.ensure_future(coroutine)
    _busy.add(task)
    task.add_done_callback(_busy.discard)
    return asyncio.shield(task)


async def drain() -> None:
    """Wait for the work in hand, and for its answers to be written."""
    for _ in range(DRAIN_SECONDS * 20):
        was_idle = not _busy
        await asyncio.sleep(0.05)
        if was_idle and not _busy:
            return
    log.warn("stopping with work unfinished; it will be tried again")


async def forever() -> None:
    await asyncio.Event().wait()


async def together(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run the jobs side by side. If one fails, or this is cancelled, all have ended on return."""
    async with asyncio.TaskGroup() as group:
        for job in jobs:
            group.create_task(job)


async def repeat(
    job: str, step: Callable[[], Awaitable[object]], every: float, wake: asyncio.Event | None = None
) -> NoReturn:
    """Run `step` when woken and at least `every` so many seconds, whatever it raises."""
    wake = wake or asyncio.Event()
    complaint = None
    while True:
        wake.clear()
        started = time.monotonic()
        try:
            await step()
            complaint = None
        except Exception as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError from error  # a library turned it into a failure
            # An outage is worth one line, not one for each attempt.
            if str(error) != complaint:
                report(job, error)
            complaint = str(error)
        # In a flood every message wakes it, and one round should serve many.
        await asyncio.sleep(min(20 * (time.monotonic() - started), LONGEST_REST_SECONDS))
        with suppress(TimeoutError):
            async with asyncio.timeout(every):
                await wake.wait()


def report(job: str, error: Exception) -> None:
    """Log the exception being handled: trouble outside in one line, a bug with its traceback."""
    if isinstance(error, Problem | OSError):
        log.error("{job}: {error}", job=job, error=str(error) or type(error).__name__)
    else:
        log.failure("{job}: unexpected error", job=job)
