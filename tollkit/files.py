"""Writing files: whole or not at all after a crash, and for the user who needs them."""

import os
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple

PRIVATE = 0o600
PUBLIC = 0o644


class Owner(NamedTuple):
    uid: int
    gid: int

    @classmethod
    def of(cls, path: Path) -> "Owner":
        found = path.stat()
        return cls(found.st_uid, found.st_gid)

    def take(self, descriptor: int) -> None:
        """Only root can give a file away, and only root needs to."""
        if os.geteuid() == 0:
            os.fchown(descriptor, self.uid, self.gid)


def make_directory(path: Path, mode: int, owner: Owner | None = None) -> None:
    """If it is missing. It belongs to its parent's owner, unless another is given."""
    if path.is_dir():
        return
    make_directory(path.parent, 0o755)
    path.mkdir(mode, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        (owner or Owner.of(path.parent)).take(descriptor)
        if os.geteuid() == 0:  # root's umask must not shut the service out
            os.fchmod(descriptor, mode | os.fstat(descriptor).st_mode & stat.S_ISGID)
    finally:
        os.close(descriptor)


def shared_mode(directory: Path) -> int:
    """For a private file. If the directory's users reach it as a group, so they do the file."""
    found = directory.stat()
    is_shared = found.st_gid != 0 and (found.st_mode & stat.S_ISGID or found.st_uid == 0)
    return PRIVATE | (found.st_mode & 0o060 if is_shared else 0)


def write_durably(
    path: Path, data: bytes, mode: int, *, via: Path | None = None, owner: Owner | None = None
) -> None:
    """Create or replace the file. `via` is the directory of the temporary copy."""
    (via or path.parent).stat()  # so that an error names the directory, not the temporary file
    descriptor, name = tempfile.mkstemp(dir=via or path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            if owner:
                owner.take(descriptor)
            os.fchmod(descriptor, mode)
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        Path(name).replace(path)
    except BaseException:
        Path(name).unlink(missing_ok=True)
        raise
    sync_directory(path.parent)


def sync_file(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


sync_directory = sync_file
