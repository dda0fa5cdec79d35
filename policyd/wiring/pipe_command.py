"""Who runs the pipe command, and from where."""

import grp
import os
import pwd
import stat
import subprocess
import zlib
from contextlib import suppress
from pathlib import Path

from policyd.config import Config
from policyd.wiring import syntax
from policyd.wiring.instance import Instance
from policyd.wiring.lines import PIPE_COMMAND
from tollkit.problems import Problem

_FORBIDDEN_USERS = ("root", "postfix")  # pipe(8) refuses both


def current(postfix: Instance) -> tuple[str | None, Path | None]:
    """The user and the command that master.cf has."""
    service = postfix.master.get("mailtoll/unix")
    given = dict(it.partition("=")[::2] for it in (service.arguments if service else ()))
    command = syntax.unbraced(given.get("argv", "")).replace("$$", "$")
    return given.get("user"), Path(command) if command else None


def default_user(config: Config) -> str:
    with suppress(OSError, KeyError):
        if (owner := config.paths.state.owner()) not in _FORBIDDEN_USERS:
            return owner
    with suppress(KeyError):
        group = grp.getgrnam(config.signer.socket_group or "").gr_gid
        members = [it for it in pwd.getpwall() if it.pw_gid == group]
        for member in sorted(members, key=lambda it: it.pw_uid != group):
            if member.pw_name not in _FORBIDDEN_USERS:
                return member.pw_name
    return "mailtoll"


def choose(postfix: Instance, user: str, wanted: Path | None, earlier: Path | None) -> Path:
    """One of `places_for_a_copy`, if the user cannot run the command where it is."""
    name = user.partition(":")[0]
    try:
        account = pwd.getpwnam(name)
    except KeyError:
        raise Problem(f"there is no user {name} to run the pipe command; pass --user") from None
    if account.pw_uid == 0 or name == postfix.settings["mail_owner"]:
        raise Problem(f"Postfix runs no pipe command as {name}; pass another --user")
    if wanted and not wanted.is_file():
        raise Problem(f"--pipe {wanted}: there is no such file")
    # The admin's own copy stays in use. The file of an older installation may soon be gone.
    own = earlier if earlier and earlier.name != PIPE_COMMAND.name else None
    for path in filter(None, [wanted] if wanted else [own, PIPE_COMMAND]):
        if _is_open_to(account, path):
            return path
    for path in places_for_a_copy(postfix):
        parent = next(it for it in path.parents if it.exists())
        if _is_open_to(account, parent) and not os.statvfs(parent).f_flag & os.ST_NOEXEC:
            return path
    raise Problem(f"{name} cannot run {wanted or PIPE_COMMAND}; copy it, and pass --pipe")


def _is_open_to(account: pwd.struct_passwd, path: Path) -> bool:
    """With the primary group alone, as pipe(8) has it. Only root can try."""
    if os.geteuid() != 0:
        steps = (path, *path.resolve().parents)
        return all(os.access(it, os.F_OK) and it.stat().st_mode & stat.S_IXOTH for it in steps)
    test = ["/bin/sh", "-c", 'test -x "$0" && { test -d "$0" || test -r "$0"; }', str(path)]
    return not subprocess.call(test, user=account.pw_uid, group=account.pw_gid, extra_groups=[])


def places_for_a_copy(postfix: Instance) -> list[Path]:
    instance = f"{zlib.crc32(bytes(postfix.directory.resolve())):08x}"
    name = f"mailtoll-pipe-{instance}"
    return [postfix.directory / name, Path("/usr/local/libexec", name)]
