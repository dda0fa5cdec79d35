"""The released commits. `python -m tests.upgrade.releases` installs each that is missing."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

RELEASES = ["fdcce61"]

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Installation:
    environment: Path
    source: Path

    @classmethod
    def of(cls, commit):
        home = Path(sys.prefix, "releases", commit)
        return cls(home / "environment", home / "source")

    def program(self, name):
        return self.environment / "bin" / name

    def describe(self, *arguments, path=""):
        """What describe.py finds in this installation. Only `path` is searched before it."""
        script = Path(__file__).with_name("describe.py")
        command = [self.program("python"), "-P", script, *arguments]
        return json.loads(
            subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(path)})
        )


TODAY = Installation(Path(sys.prefix), CHECKOUT)


def install(commit):
    release = Installation.of(commit)
    if (done := release.environment / "installed").exists():
        return
    print(f"Installing the release {commit} into {release.environment}", flush=True)
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit], stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"This clone lacks the commit {commit}; run `git fetch --unshallow`.")
    shutil.rmtree(release.source.parent, ignore_errors=True)
    release.source.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", release.source], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "venv", release.environment], check=True)
    pip = [release.program("pip"), "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, f"{release.source}[nostr]"], check=True)
    done.touch()


if __name__ == "__main__":
    for each in RELEASES:
        install(each)
