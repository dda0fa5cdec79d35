"""Where to listen or connect, in Postfix's notation: inet:HOST:PORT or unix:PATH."""

import errno
import ipaddress
import os
import re
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tollkit.problems import Problem

MAX_SOCKET_PATH = 107


@dataclass(frozen=True)
class Tcp:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Tcp":
        match = re.fullmatch(r"(?:inet:|tcp:)?(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", text)
        if not match or not 0 < int(match[3]) < 65536:
            raise ValueError('write a host and a port, such as "127.0.0.1:8025" or "[::1]:8025"')
        return cls(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Unix:
    path: Path

    def __str__(self) -> str:
        return f"unix:{self.path}"


Endpoint = Tcp | Unix


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@contextmanager
def listening(endpoint: Endpoint, group: str | None = None) -> Iterator[socket.socket]:
    """A listening socket. A Unix socket is open to its owner and to `group` only."""
    with explaining(endpoint):
        if isinstance(endpoint, Tcp):
            family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
            listener = socket.create_server(
                (endpoint.host, endpoint.port), family=family, backlog=socket.SOMAXCONN
            )
        else:
            _clear_stale(endpoint)
            listener = socket.socket(socket.AF_UNIX)
            listener.bind(str(endpoint.path))
            restrict(endpoint, group)
            listener.listen(socket.SOMAXCONN)
    with listener:
        listener.setblocking(False)
        yield listener


def check_free(endpoint: Endpoint) -> None:
    """For a library that listens by itself, and would not say why it cannot."""
    with listening(endpoint):
        pass
    if isinstance(endpoint, Unix):
        endpoint.path.unlink()


@contextmanager
def explaining(endpoint: Endpoint) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise Problem(f"cannot listen on {endpoint}: {reason}") from error


def is_answering(endpoint: Endpoint) -> bool:
    try:
        if isinstance(endpoint, Tcp):
            socket.create_connection((endpoint.host, endpoint.port), timeout=1).close()
        else:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.connect(str(endpoint.path))
    except OSError:
        return False
    return True


def _clear_stale(endpoint: Unix) -> None:
    """Remove the socket that a killed process left, but never one that is in use."""
    if len(bytes(endpoint.path)) > MAX_SOCKET_PATH:
        raise Problem(f"cannot listen on {endpoint}: the limit is {MAX_SOCKET_PATH} characters")
    if is_answering(endpoint):
        raise OSError(errno.EADDRINUSE, "in use")
    if endpoint.path.is_socket():
        endpoint.path.unlink()


def restrict(endpoint: Unix, group: str | None) -> None:
    endpoint.path.chmod(0o660 if group else 0o600)
    if group:
        try:
            shutil.chown(endpoint.path, group=group)
        except (LookupError, PermissionError) as error:
            raise Problem(
                f"cannot give {endpoint} to the group {group}: "
                "the group must exist, and this user must belong to it"
            ) from error
