"""Giving the gateway's directories to the user who runs it, when root sets it up.

Whatever is made in them later takes its owner from them.
"""

import os
import pwd
import re
from contextlib import suppress
from pathlib import Path

from policyd.config import Config
from tollkit.files import Owner, make_directory
from tollkit.problems import Problem

SERVICE_USER = "mailtoll"
SIGNER_USER = "mailtoll-signer"  # where each process has a user of its own, as Ansible has it

_OURS = re.compile(
    r"mailtoll\.sqlite3.*|(gateway|secret|[0-9a-f]{64})\.key|gateway\.pub|dkim\.pem|retired"
    r"|(policy|milter|signer|web)\.\w+"
)


def service_user(config: Config, config_file: Path) -> pwd.struct_passwd | None:
    """Whoever has the gateway's files already, or else the usual user of a system's gateway."""
    for path in (config.paths.state, config.paths.keys, config_file, config_file.parent):
        with suppress(OSError, KeyError):
            if uid := path.stat().st_uid:
                return pwd.getpwuid(uid)
    if config_file.is_relative_to("/etc"):
        for name in (SIGNER_USER, SERVICE_USER):
            with suppress(KeyError):
                return pwd.getpwnam(name)
    return None


def find_user(name: str) -> pwd.struct_passwd:
    try:
        account = pwd.getpwnam(name)
    except KeyError:
        raise Problem(f"there is no user {name}; run `adduser --system --group {name}`") from None
    if os.geteuid() not in (0, account.pw_uid):
        raise Problem(f"only root can give files to {name}; use sudo")
    return account


def prepare_directories(
    config: Config, config_file: Path, user: pwd.struct_passwd | None = None
) -> str | None:
    """As root, make them for the service's user, and return that user's name if there is one."""
    user = user or service_user(config, config_file)
    if os.geteuid() != 0 or user is None or user.pw_uid == 0:
        return None
    paths, owner = config.paths, Owner(user.pw_uid, user.pw_gid)
    if user.pw_name == SIGNER_USER:
        make_directory(paths.keys, 0o2750, owner)
        make_directory(paths.state, 0o2770, Owner(0, user.pw_gid))
        make_directory(paths.sockets, 0o3771, Owner(0, user.pw_gid))
        return user.pw_name
    make_directory(paths.state, 0o755 if config.database.url else 0o700, owner)
    make_directory(paths.keys, 0o700, owner)
    make_directory(paths.sockets, 0o755, owner)
    directories = [paths.state, paths.keys, paths.keys / "retired", paths.sockets]
    for directory in directories:
        _take_from_root(directory, owner, directories)
    return user.pw_name


def left_to_root(config: Config) -> list[Path]:
    """The directories that no other user can use as the gateway must."""
    paths = config.paths
    needed = [paths.keys, paths.sockets, *([] if config.database.url else [paths.state])]
    return [it for it in dict.fromkeys(needed) if _is_roots(it.stat())]


def _take_from_root(directory: Path, owner: Owner, configured: list[Path]) -> None:
    """Mend what root made before the user existed. A directory such as /run is left alone."""
    if not directory.is_dir() or (directory.is_symlink() and directory.lstat().st_uid != 0):
        return
    entries = list(directory.iterdir())
    ours = [it for it in entries if _OURS.fullmatch(it.name) or it in configured]
    if len(ours) == len(entries) and _is_roots(directory.stat()):
        os.chown(directory, *owner)
    if directory.stat().st_uid == owner.uid:
        for path in ours:
            # A link may lead to any file of root's.
            if _is_roots(found := path.lstat()) and path.is_file() and found.st_nlink == 1:
                os.chown(path, *owner, follow_symlinks=False)


def _is_roots(found: os.stat_result) -> bool:
    return found.st_uid == found.st_gid == 0
