"""Throwaway Debian hosts: overlays on one bootstrapped root, each in namespaces of its own."""

import os
import shlex
import shutil
import signal
import ssl
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
PATIENCE_SECONDS = 90


def output(*command: str | Path, **options: object) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode:
        raise SystemExit(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"waited {PATIENCE_SECONDS} seconds in vain for {what}")
        time.sleep(0.1)


@dataclass(frozen=True)
class Host:
    name: str
    pid: int

    def run(self, command: str) -> str:
        return output(HERE / "enter", str(self.pid), command)

    def succeeds(self, command: str) -> bool:
        entering = [HERE / "enter", str(self.pid), command]
        return subprocess.run(entering, capture_output=True, check=False).returncode == 0

    def file(self, path: str) -> Path:
        return Path(f"/proc/{self.pid}/root{path}")


@dataclass(frozen=True)
class Disk:
    """A layer of changes, over the layers below it."""

    directory: Path
    below: tuple[Path, ...]

    def copy(self, name: str) -> "Disk":
        directory = self.directory.with_name(f"{self.directory.name}-{name}")
        shutil.rmtree(directory, ignore_errors=True)
        return Disk(directory, (self.directory / "changes", *self.below))

    def write(self, path: str, text: str) -> None:
        file = self.directory / f"changes{path}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


@contextmanager
def online(disk: Disk, name: str) -> Iterator[Host]:
    """On this machine's network, to install packages. It has no init, and starts no service."""
    disk.write("/etc/resolv.conf", Path("/etc/resolv.conf").read_text())
    disk.write("/etc/ssl/outside.pem", Path(ssl.get_default_verify_paths().cafile).read_text())
    disk.write("/etc/environment", _package_sources())
    disk.write("/usr/sbin/policy-rc.d", "#!/bin/sh\n[ -d /run/systemd/system ] || exit 101\n")
    with _running(disk, name, [], ["sleep", "infinity"]) as host:
        host.file("/usr/sbin/policy-rc.d").chmod(0o755)
        yield host


@contextmanager
def loopback_network() -> Iterator[Path]:
    script = "ip link set lo up && echo && read _"
    with subprocess.Popen(
        ["unshare", "--net", "sh", "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        if not holder.stdout.readline():
            raise SystemExit("no network namespace can be made here")
        yield Path(f"/proc/{holder.pid}/ns/net")


@contextmanager
def booted(disk: Disk, name: str, network: Path) -> Iterator[Host]:
    """With systemd as its init."""
    disk.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
    disk.write("/etc/environment", "")
    with _running(disk, name, ["nsenter", f"--net={network}"], ["/sbin/init"]) as host:
        started = "systemctl is-system-running | grep -qE 'running|degraded'"
        wait_for(f"{name} to boot", lambda: host.succeeds(started))
        try:
            yield host
        except BaseException:
            print(host.run("journalctl --lines=60 --unit='mailtoll*' --unit='postfix*'"))
            raise


@contextmanager
def _running(disk: Disk, name: str, prefix: list[str], init: list[str]) -> Iterator[Host]:
    disk.write("/etc/hostname", f"{name}\n")
    disk.write("/etc/hosts", f"127.0.0.1 {name} localhost pay.example.org db.example.org\n")
    lower = ":".join(map(str, disk.below))
    with _cgroup(name) as cgroup:
        command = [*prefix, HERE / "boot", disk.directory, lower, cgroup, *init]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as parent:
            children = ["pgrep", "--parent", str(parent.pid)]
            try:
                wait_for(name, lambda: subprocess.run(children, capture_output=True).stdout)
                host = Host(name, int(output(*children)))
                wait_for(f"the root of {name}", host.file("/run/booted").exists)
                yield host
            finally:
                parent.send_signal(signal.SIGKILL)  # which takes the whole host with it


@contextmanager
def _cgroup(name: str) -> Iterator[Path]:
    """Below our own, for the host's systemd to take as the top of its tree."""
    top = output("findmnt", "--first-only", "--noheadings", "--types=cgroup2", "--output=TARGET")
    own = Path("/proc/self/cgroup").read_text().partition("0::")[2].strip()
    cgroup = Path(f"{top}{own}/mailtoll-{os.getpid()}-{name}")
    cgroup.mkdir()
    try:
        yield cgroup
    finally:
        events = cgroup / "cgroup.events"
        wait_for(f"{name} to end", lambda: "populated 0" in events.read_text())
        for directory, _, _ in os.walk(cgroup, topdown=False):
            Path(directory).rmdir()


def _package_sources() -> str:
    """The settings by which this machine reaches its package registries."""
    values = dict.fromkeys(("PIP_CERT", "NODE_EXTRA_CA_CERTS"), "/etc/ssl/outside.pem")
    values |= {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
    for line in output("pip", "config", "list").splitlines():
        key, _, value = line.partition("=")
        if key.endswith(".index-url"):
            values["PIP_INDEX_URL"] = value.strip("'")
    if shutil.which("npm"):
        values["npm_config_registry"] = output("npm", "config", "get", "registry")
    return "".join(f"{name}={shlex.quote(value)}\n" for name, value in values.items())
