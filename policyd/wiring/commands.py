"""Running Postfix's own commands on one instance."""

import shutil
import subprocess
from pathlib import Path

from tollkit.problems import Problem

TIMEOUT_SECONDS = 300  # `postfix check` walks the whole queue


def run(directory: Path, program: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")
    if path is None:
        raise Problem(f"{program} is not installed")
    try:
        return subprocess.run(
            [path, "-c", str(directory), *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise Problem(f"{program} did not finish in {TIMEOUT_SECONDS} seconds") from None


def output(directory: Path, program: str, *arguments: str) -> str:
    done = run(directory, program, *arguments)
    if done.returncode:
        cause = done.stderr.strip() or f"{program} failed; see Postfix's log"
        raise Problem(f"{cause} (paths.postfix is {directory})")
    return done.stdout


def parameters(directory: Path, *flags: str) -> dict[str, str]:
    lines = (it.partition("=") for it in output(directory, "postconf", *flags).split("\n") if it)
    return {name.strip(): value.strip() for name, _, value in lines}


def query(directory: Path, table: str, key: str) -> str | None:
    """A table that cannot be read is not taken for one that lacks the key."""
    done = run(directory, "postmap", "-q", key, table.removeprefix("proxy:"))
    if done.returncode and ("fatal:" in done.stderr or "error:" in done.stderr):
        raise Problem(f"cannot look {key} up in {table}: {done.stderr.strip().splitlines()[-1]}")
    return done.stdout.strip() or None
