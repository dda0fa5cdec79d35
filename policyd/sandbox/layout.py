"""Where a sandbox keeps its files, and which ports it uses."""

import fcntl
import json
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tollkit.endpoints import Tcp
from tollkit.problems import Problem

HOST = "127.0.0.1"
DOMAIN = "mail.test"
ALICE = f"alice@{DOMAIN}"

_SERVICES = (
    "smtp",
    "relay",
    "sink",
    "policy",
    "web",
    "inbox",
    "dns",
    "lnd",
    "dht",
    "stripe",
    "metrics",
    "nostr",
    "domains",
    "reinjection",
)


@dataclass(frozen=True)
class Layout:
    directory: Path
    # DIR may be private, or too long for a socket's name, so what Postfix's users open is here.
    runtime: Path
    at: dict[str, Tcp]

    @property
    def config(self) -> Path:
        return self.directory / "mailtoll.toml"

    @property
    def inbox_config(self) -> Path:
        return self.directory / "alice" / "inbox.toml"

    @property
    def cln_socket(self) -> Path:
        return self.runtime / "lightning-rpc"

    @property
    def logs(self) -> Path:
        return self.directory / "log"


def maildirs(directory: Path) -> Path:
    return directory / "postfix" / "queue" / "mail"


def manifest_path(directory: Path) -> Path:
    return directory / "sandbox.json"


@contextmanager
def claim(directory: Path) -> Iterator[Layout]:
    directory = directory.absolute()
    directory.mkdir(parents=True, exist_ok=True)
    if (directory / "mailtoll.toml").exists() and not (directory / "ports.json").exists():
        raise Problem(f"{directory} has a mailtoll.toml that is not a sandbox's; choose another")
    with ExitStack() as stack:
        lock = stack.enter_context((directory / "lock").open("w"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Problem(f"a sandbox is running in {directory} already") from None
        manifest_path(directory).unlink(missing_ok=True)
        stack.callback(manifest_path(directory).unlink, missing_ok=True)
        runtime = Path(tempfile.mkdtemp(prefix="mailtoll-", dir="/tmp"))
        stack.callback(shutil.rmtree, runtime, ignore_errors=True)
        runtime.chmod(0o755)
        (directory / "log").mkdir(exist_ok=True)
        yield Layout(directory, runtime, _reserve_ports(directory / "ports.json", stack))


def _reserve_ports(memory: Path, stack: ExitStack) -> dict[str, Tcp]:
    """Those of the last run if they are free, so that links in mail already sent still work."""
    last = {}
    with suppress(OSError, ValueError):
        last = json.loads(memory.read_text())
    ports = {name: _reserve(last.get(name, 0), stack) for name in _SERVICES}
    memory.write_text(json.dumps(ports))
    return {name: Tcp(HOST, port) for name, port in ports.items()}


def _reserve(wanted: int, stack: ExitStack) -> int:
    """Bound but not listening: the kernel hands the port to nobody, yet a server can bind it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        holder.bind((HOST, wanted))
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(holder.getsockname())
    except OSError:
        if not wanted and holder.getsockname()[1] == 0:
            raise
        return _reserve(0, stack)
    return int(holder.getsockname()[1])
