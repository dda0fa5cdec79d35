"""What a scenario starts from: a bare Debian root, and mailtoll's last commit."""

import os
import platform
import re
import shutil
from pathlib import Path

from hosts import HERE, output

PROJECT = HERE.parents[1]


def debian(work: Path) -> Path:
    """This machine's release, from this machine's mirror, with no more than a bare host has."""
    root = work / "debian"
    if not root.exists():
        print("Bootstrapping a throwaway Debian root, with systemd")
        package = output("apt-get", "download", "--print-uris", "debootstrap", cwd=work)
        output(
            Path(os.environ["DEBOOTSTRAP_DIR"], "../../sbin/debootstrap"),
            *("--variant=minbase", "--include=systemd-sysv,dbus,python3,python3-apt,iproute2"),
            platform.freedesktop_os_release()["VERSION_CODENAME"],
            work / "unfinished",
            re.match(r"'(.*?)/pool/", package)[1],
        )
        (work / "unfinished").rename(root)
    return root


def repository(work: Path) -> Path:
    clone = work / "mailtoll.git"
    shutil.rmtree(clone, ignore_errors=True)
    output("git", "clone", "--bare", f"file://{PROJECT}", clone)
    return clone


def wheel(work: Path) -> Path:
    source = repository(work)
    dist = work / "dist" / output("git", "-C", source, "rev-parse", "HEAD")
    if not any(dist.glob("*.whl")):
        output("pip", "wheel", "--no-deps", "--wheel-dir", dist, f"git+file://{source}")
    return next(dist.glob("*.whl"))
