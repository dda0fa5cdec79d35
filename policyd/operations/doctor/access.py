"""Who each process runs as, and trying things as that user: root can open anything."""

import codecs
import grp
import os
import pwd
import socket
import struct
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from policyd.config import Config
from tollkit.problems import Problem

_SO_PEERGROUPS = 59  # Linux 4.13; Python has no name for it


@dataclass(frozen=True)
class User:
    name: str
    uid: int
    gid: int
    groups: tuple[int, ...] = ()
    home: str = "/"

    @classmethod
    def named(cls, name: str) -> "User":
        try:
            account = pwd.getpwnam(name)
        except KeyError:
            raise Problem(f"there is no user {name}") from None
        return cls.numbered(account.pw_uid, account.pw_gid, os.getgrouplist(name, account.pw_gid))

    @classmethod
    def numbered(cls, uid: int, gid: int, groups: Sequence[int]) -> "User":
        name, home = f"uid {uid}", "/"
        with suppress(KeyError):
            account = pwd.getpwuid(uid)
            name, home = account.pw_name, account.pw_dir
        return cls(name, uid, gid, tuple(sorted({gid, *groups})), home)

    @property
    def group(self) -> str:
        try:
            return grp.getgrgid(self.gid).gr_name
        except KeyError:
            return str(self.gid)

    def __str__(self) -> str:
        return self.name


def user_of(config: Config, role: str) -> User:
    """Of a process that runs, as the kernel has it. Of one that does not, as it is installed."""
    with suppress(OSError):
        return _listener(config.health_socket(role))
    state = config.paths.state
    with suppress(OSError, KeyError):
        if state.stat().st_uid:
            return User.named(state.owner())
    with suppress(Problem):
        return User.named(f"mailtoll-{role}")  # Ansible leaves paths.state to root
    return User.numbered(os.geteuid(), os.getegid(), os.getgroups())


def can_act_as(user: User) -> bool:
    return os.geteuid() in (0, user.uid)


@contextmanager
def acting_as(user: User) -> Iterator[None]:
    """Root opens files and sockets as that user, in every thread. Anyone else stays who he is."""
    if os.geteuid() != 0 or user.uid == 0:
        yield
        return
    codecs.lookup("idna")  # sockets load it late, and Python may be where the user cannot read
    gid, groups, home = os.getegid(), os.getgroups(), os.environ.get("HOME", "/")
    try:
        os.environ["HOME"] = user.home  # where libpq looks for .pgpass
        os.setgroups(user.groups)
        os.setegid(user.gid)
        os.seteuid(user.uid)
        yield
    finally:
        os.seteuid(0)
        os.setegid(gid)
        os.setgroups(groups)
        os.environ["HOME"] = home


def run_as(
    user: User, command: Sequence[str | Path], *, seconds: float = 30
) -> subprocess.CompletedProcess[str]:
    """As `acting_as`, for a command. Raises Problem if it hangs."""
    # Popen's user= would fork, which corrupts gRPC calls under way.
    groups = ",".join(map(str, user.groups or [user.gid]))
    as_user = ["setpriv", f"--reuid={user.uid}", f"--regid={user.gid}", f"--groups={groups}", "--"]
    try:
        return subprocess.run(
            [*as_user, *command] if os.geteuid() == 0 else command,
            env=os.environ | {"HOME": user.home},
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise Problem(f"{command[0]} did not finish in {seconds:g} seconds") from None


def may_use(user: str, path: Path, wanted: int) -> bool:
    """`wanted` is os.R_OK, os.W_OK or os.X_OK. Every directory on the way must be open too."""
    try:
        return is_allowed(User.named(user), path, wanted)
    except Problem:
        return False


def is_allowed(user: User, path: Path, wanted: int) -> bool:
    """Root asks the kernel, which knows of ACLs too. Anyone else goes by the modes."""
    if can_act_as(user):
        with acting_as(user):
            return os.access(path, wanted, effective_ids=True)
    try:
        steps = [(path.stat(), wanted), *((it.stat(), os.X_OK) for it in path.resolve().parents)]
    except FileNotFoundError:
        return False
    return user.uid == 0 or all(
        it.st_mode >> (6 if it.st_uid == user.uid else 3 if it.st_gid in user.groups else 0) & bit
        == bit
        for it, bit in steps
    )


def remedy(user: User, path: Path, rights: str) -> str:
    """For a file that is closed to the user. `rights` are as chmod writes them."""
    own = f"chgrp {user.group} {path}; chmod g+{rights} {path}"
    return closed_directory(user, path) or own


def closed_directory(user: User, path: Path) -> str | None:
    """The fix, if the user is stopped on the way to the file."""
    for directory in reversed(path.resolve().parents):
        if not is_allowed(user, directory, os.X_OK):
            return f"let {user} enter {directory}"
    return None


def _listener(path: Path) -> User:
    """The kernel answers this, so it works on a process that hangs."""
    with socket.socket(socket.AF_UNIX) as peer:
        peer.setblocking(False)
        peer.connect(str(path))
        _, uid, gid = struct.unpack(
            "iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        )
        groups = peer.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
    return User.numbered(uid, gid, [it for (it,) in struct.iter_unpack("I", groups)])
