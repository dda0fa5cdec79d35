"""Carries a plan out: writes the files, has Postfix check them, and reloads it."""

import fcntl
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from policyd.wiring import commands, reinjection
from policyd.wiring.files import encoded, read_text
from policyd.wiring.instance import Instance
from policyd.wiring.plan import Plan
from tollkit.endpoints import is_answering
from tollkit.files import sync_directory, write_durably
from tollkit.problems import Problem

RELOAD_SECONDS = 20


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    if os.geteuid() != 0:
        raise Problem("only root can change and reload Postfix; use sudo, or look with --diff")
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def carry_out(plan: Plan) -> None:
    """Either Postfix accepts the result, or every file is as it was."""
    with ExitStack() as rollback:
        for path, data in plan.copies.items():
            if data is not None:
                if not path.exists():
                    rollback.callback(path.unlink, missing_ok=True)
                if not path.parent.exists():
                    path.parent.mkdir()
                    path.parent.chmod(0o755)
                write_durably(path, data, 0o755)
        for path, (old, new) in plan.texts().items():
            if read_text(path) != old:
                raise Problem(f"{path} was edited just now; nothing is changed, so try again")
            rewrite(path, new)
            rollback.callback(rewrite, path, old)
        _check(plan.after)
        rollback.pop_all()
    for path in (it for it, data in plan.copies.items() if data is None):
        path.unlink(missing_ok=True)


def rewrite(path: Path, text: str) -> None:
    """All at once, behind any symbolic link, and with the same owner and mode."""
    target = path.resolve()
    was = target.stat()
    descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(encoded(text))
            file.flush()
            shutil.copystat(target, name)  # for its ACL and security label
            os.fchown(descriptor, was.st_uid, was.st_gid)
            os.fchmod(descriptor, stat.S_IMODE(was.st_mode))
            # Each Postfix program waits while a file is younger than this, lest it be half written.
            os.utime(descriptor, (time.time() - 2,) * 2)
            os.fsync(descriptor)
        Path(name).replace(target)
    finally:
        Path(name).unlink(missing_ok=True)
    sync_directory(target.parent)


def is_in_effect(plan: Plan) -> bool:
    """Whether master(8) has opened the reinjection service's port, or closed it."""
    old, new = reinjection.endpoint_of(plan.before), reinjection.endpoint_of(plan.after)
    return is_answering(new) if new else not (old and is_answering(old))


def reload(plan: Plan) -> None:
    commands.run(plan.after.directory, "postfix", "reload")
    deadline = time.monotonic() + RELOAD_SECONDS
    while not is_in_effect(plan):
        if time.monotonic() > deadline:
            raise Problem("the files are changed, but Postfix has not taken them up; see its log")
        time.sleep(0.05)


def _check(postfix: Instance) -> None:
    """`postfix check` itself reads neither master.cf's options nor most of main.cf."""
    try:
        commands.run(postfix.directory, "postconf", "-nx")
        commands.run(postfix.directory, "postconf", "-Mx")
        commands.run(postfix.directory, "postfix", "check")
    except Problem as problem:
        raise Problem(f"everything is put back, since {problem}") from None
