"""Running postfix(1) and postqueue(1), whose exit status is their answer."""

import subprocess
from pathlib import Path

from policyd.postfix import programs
from tollkit.problems import Problem

TIMEOUT_SECONDS = 600  # both walk the whole queue


def run(directory: Path, program: str, *arguments: str) -> str:
    path, command = programs.find(program), " ".join([program, *arguments])
    if path is None:
        raise Problem(f"{program} is not installed")
    try:
        done = subprocess.run(
            [path, "-c", str(directory), *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIMEOUT_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise Problem(f"`{command}` did not finish in {TIMEOUT_SECONDS} seconds") from None
    if done.returncode:
        # Without a terminal, postfix(1) tells most of its troubles only to the log.
        cause = done.stderr.strip() or "run it yourself, or see Postfix's log"
        raise Problem(f"`{command}` failed: {cause}")
    return done.stdout
