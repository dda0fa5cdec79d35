"""Fuzzes the targets that are named, or all, for FUZZ_SECONDS each. Use `make fuzz`.

An input that breaks one is written to tests/fuzz/found, where `make test` tries it from then on.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["pipe_transport", "policyd", "tollkit"]):
    from tests.fuzz.targets import TARGETS

SECONDS = os.environ.get("FUZZ_SECONDS", "60")
BY_NAME = {target.__name__: target for target in TARGETS}


def fuzz(name, corpus):
    for number, start in enumerate(TARGETS[BY_NAME[name]]):
        Path(corpus, str(number)).write_bytes(start)
    found = Path(__file__).parent / "found"
    options = [f"-max_total_time={SECONDS}", "-timeout=5", f"-artifact_prefix={found}/{name}-"]
    atheris.Setup([sys.argv[0], corpus, *options], BY_NAME[name])
    atheris.Fuzz()


def holds_up(name):
    """In a process of its own, since libFuzzer ends the one that it runs in."""
    with tempfile.TemporaryDirectory() as corpus:
        command = [sys.executable, "-m", "tests.fuzz", "--in", corpus, name]
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        )
    print(
        name, done.stdout + done.stderr[-600:] if done.returncode else done.stderr.splitlines()[-1]
    )
    return done.returncode == 0


if sys.argv[1:2] == ["--in"]:
    fuzz(sys.argv[3], sys.argv[2])
sys.exit(sum(not holds_up(name) for name in sys.argv[1:] or BY_NAME))
