"""A throwaway machine with its own /etc, users and network, where every default path and port
is free: Postfix is in /etc/postfix and on port 25, as on a real host."""

import ctypes
import json
import os
import signal
import stat
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from textwrap import dedent

import pytest

from tests.support.sandbox import children

PROJECT = Path(__file__).parents[2]
ADDRESS = "198.51.100.1"
NAME = "mx.home.test"

_NAMESPACES = ["--mount", "--net", "--pid", "--uts", "--ipc"]
_ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
    "LANG": "C.UTF-8",
    "HOME": "/run",
}


class Machine:
    def __init__(self, pid):
        self.pid = pid
        # A thread can join a network alone, which leaves the rest of pytest where it is.
        self._threads = ThreadPoolExecutor(4, initializer=self._join_network)

    @classmethod
    @contextmanager
    def booted(cls):
        if os.geteuid() != 0:
            pytest.fail("a private Postfix needs root; run `make test`")
        unshare = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]
        with subprocess.Popen(
            [*unshare, Path(__file__).with_name("boot"), *_closed_directories()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ENVIRONMENT,
        ) as parent:
            assert parent.stdout.readline(), "no namespaces or overlays can be made here"
            (pid,) = children(parent.pid)
            machine = cls(pid)
            with machine._threads:
                machine.write("/etc/resolv.conf", "nameserver 127.0.0.1\n")
                machine.write("/etc/hosts", f"127.0.0.1 localhost\n{ADDRESS} {NAME}\n")
                yield machine

    def file(self, path):
        return Path(f"/proc/{self.pid}/root{path}")

    def write(self, path, text):
        file = self.file(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.unlink(missing_ok=True)  # a link would lead out of the machine
        file.write_text(dedent(text).lstrip("\n"))
        file.chmod(0o755 if text.lstrip().startswith("#!") else 0o644)
        # Postfix waits before it reads a file that has only just changed.
        os.utime(file, (file.stat().st_mtime - 60,) * 2)

    def configure(self, path, **sections):
        """Changes settings in a TOML file."""
        values = tomllib.loads(self.file(path).read_text())
        for name, settings in sections.items():
            values[name] = values.get(name, {}) | settings
        self.file(path).write_text("".join(_dotted(values)))

    def attempt(self, *command, user=None, given=b""):
        return subprocess.run(
            self._entering(command, user),
            input=given,
            capture_output=True,
            env=_ENVIRONMENT,
            timeout=120,
            check=False,
        )

    def run(self, *command, **options):
        done = self.attempt(*command, **options)
        assert done.returncode == 0, f"{command}:\n{(done.stdout + done.stderr).decode()}"
        return done.stdout.decode()

    @contextmanager
    def running(self, *command, log, user=None, **pipes):
        with self.file(log).open("ab") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output} | pipes
            entering = self._entering(command, user)
            with subprocess.Popen(entering, env=_ENVIRONMENT, **streams) as nsenter:
                try:
                    yield nsenter
                finally:
                    if nsenter.poll() is None:
                        for pid in children(nsenter.pid):
                            os.kill(pid, signal.SIGTERM)

    def call(self, function, *arguments, **options):
        """In the machine's network."""
        return self._threads.submit(function, *arguments, **options).result()

    def map(self, function, items):
        return list(self._threads.map(function, items))

    def _entering(self, command, user):
        become = ["setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups"] if user else []
        return ["nsenter", f"--target={self.pid}", *_NAMESPACES, *become, *map(str, command)]

    def _join_network(self):
        with Path(f"/proc/{self.pid}/ns/net").open() as network:
            assert ctypes.CDLL(None).setns(network.fileno(), 0) == 0


def _closed_directories():
    """Those that keep other users from Python or the project, such as root's home."""
    needed = (PROJECT, Path(sys.prefix), Path(sys.base_prefix))
    ancestors = {it for path in needed for it in (path.resolve(), *path.resolve().parents)}
    return sorted(it for it in ancestors if not it.stat().st_mode & stat.S_IXOTH)


def _dotted(values, prefix=""):
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _dotted(value, f'{prefix}"{name}".')
        else:
            yield f'{prefix}"{name}" = {json.dumps(value)}\n'
