"""What another user may do with a file, going by its modes."""

import os
import pwd
from pathlib import Path


def may_use(user: str, path: Path, wanted: int) -> bool:
    """`wanted` is os.R_OK, os.W_OK or os.X_OK. Every directory on the way must be open too."""
    try:
        account = pwd.getpwnam(user)
        groups = os.getgrouplist(user, account.pw_gid)
        steps = [(path.stat(), wanted), *((it.stat(), os.X_OK) for it in path.resolve().parents)]
    except (KeyError, FileNotFoundError):
        return False
    return all(
        it.st_mode >> (6 if it.st_uid == account.pw_uid else 3 if it.st_gid in groups else 0) & bit
        for it, bit in steps
    )
