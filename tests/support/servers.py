import asyncio
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tollkit.endpoints import Tcp

_reserved = []


def free_endpoint():
    """The port stays bound, so no other test is given it, but a server can still listen on it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _reserved.append(holder)
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(holder.getsockname())
        return Tcp(*holder.getsockname())
    return free_endpoint()


@contextmanager
def short_directory():
    """For Unix sockets, and for files that Postfix's users must reach."""
    with tempfile.TemporaryDirectory(prefix="mailtoll-test-", dir="/tmp") as name:
        Path(name).chmod(0o755)
        yield Path(name)


@contextmanager
def small_disk(path):
    """A file system of 40 MB, in the tests' own mount namespace."""
    if subprocess.call(["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", path]):
        pytest.skip("no file system can be mounted here")
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


@contextmanager
def in_background(server):
    """Keeps an async context manager entered, on a loop in another thread."""
    entered, leave = Future(), Future()

    async def hold():
        try:
            async with server as value:
                entered.set_result(value)
                await asyncio.wrap_future(leave)
        except BaseException as error:
            if entered.done():
                raise
            entered.set_exception(error)

    thread = threading.Thread(target=asyncio.run, args=(hold(),))
    thread.start()
    try:
        yield entered.result()
    finally:
        leave.set_result(None)
        thread.join()


async def until(condition):
    async with asyncio.timeout(60):
        while not (value := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return value
