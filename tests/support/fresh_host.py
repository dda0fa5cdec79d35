"""A host where mailtoll has never been: its own /etc, /var/lib, /run, users and loopback."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from policyd.sandbox.client import wait_for
from tests.support.sandbox import BIN, started

# The arguments are directories that every user must reach, wherever they are.
_SET_UP = """
set -eu
ip link set lo up
mount -t tmpfs -o mode=755 tmpfs /run
cp -a /etc /run/etc
rm -rf /run/etc/mailtoll
sed -i /^mailtoll/d /run/etc/passwd /run/etc/shadow /run/etc/group /run/etc/gshadow
echo nameserver 127.0.0.1 >/run/resolv.conf && mv /run/resolv.conf /run/etc/
mount --bind /run/etc /etc
for path; do mkdir -p "/run/kept$path"; mount --bind "$path" "/run/kept$path"; done
for path in /var/lib $CLOSED; do mount -t tmpfs -o mode=755 tmpfs "$path"; done
for path; do mkdir -p "$path"; mount --bind "/run/kept$path" "$path"; done
echo ready
exec cat
"""
_PATH = f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin"


class FreshHost:
    def __init__(self, pid, logs):
        self._enter = ["nsenter", f"--target={pid}", "--mount", "--net", "env", f"PATH={_PATH}"]
        self._root, self._logs = Path(f"/proc/{pid}/root"), logs

    @classmethod
    @contextmanager
    def running(cls, logs):
        needed = {Path(it).resolve() for it in (sys.base_prefix, sys.prefix)}
        needed = sorted({*needed, Path(__file__).resolve().parents[2]})
        closed = {it for path in needed for it in path.parents if not it.stat().st_mode & 1}
        with subprocess.Popen(
            ["unshare", "--mount", "--net", "sh", "-c", _SET_UP, "sh", *needed],
            env={"PATH": _PATH, "CLOSED": " ".join(map(str, sorted(closed, reverse=True)))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as holder:
            assert holder.stdout.readline() == b"ready\n"
            yield cls(holder.pid, logs)

    def path(self, name):
        return self._root / name.lstrip("/")

    def run(self, script, user="root"):
        """Under a strict umask. Returns all that it printed."""
        done = subprocess.run(
            [*self._as(user), "sh", "-ec", f"umask 077; {script}"],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    @contextmanager
    def serving(self, roles):
        """Takes the user for each role. The role "" is all four."""
        with ExitStack() as stack:
            waiting = []
            for role, user in roles.items():
                (log := self._logs / f"{role or 'mailtoll'}.log").write_text("")
                script = f"umask 007; exec mailtoll serve {role}"
                process = stack.enter_context(started(*self._as(user), "sh", "-c", script, log=log))
                waiting.append((process, log, f"{role or 'mailtoll'} info: serving"))
            for process, log, ready in waiting:
                _wait_until_said(process, log, ready)
            yield

    def _as(self, user):
        group = "root" if user == "root" else "mailtoll"
        return [*self._enter, "setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups"]


def _wait_until_said(process, log, words):
    wait_for(words, lambda: words in log.read_text() or process.poll() is not None)
    assert words in log.read_text()
