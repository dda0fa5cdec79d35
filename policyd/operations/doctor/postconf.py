"""Postfix's settings as Postfix itself reads them."""

import shutil
import subprocess
from pathlib import Path

from policyd.wiring.syntax import split as split
from tollkit.problems import Problem


class Postconf:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        lines = (line.partition("=") for line in self._run("postconf", "-x").splitlines())
        self._values = {name.strip(): value.strip() for name, _, value in lines}

    def __getitem__(self, name: str) -> str:
        return self._values.get(name, "")

    def words(self, name: str) -> list[str]:
        return split(self[name])

    def service(self, name: str) -> list[str]:
        """The words of its entry in master.cf."""
        return split(self._run("postconf", "-M", f"{name}/unix"))

    def services(self) -> list[str]:
        return self._run("postconf", "-M").splitlines()

    def look_up(self, name: str, key: str) -> str | None:
        """In the tables of that setting. A plain word in a list of domains matches itself."""
        for word in self.words(name):
            if word.startswith("/"):
                found = key if key in split(Path(word).read_text()) else ""
            elif ":" in word:
                found = self._run("postmap", "-q", key, word.removeprefix("proxy:"), may_fail=True)
            else:
                found = key if word.lower() == key else ""
            if found.strip():
                return found.strip()
        return None

    def _run(self, program: str, *arguments: str, may_fail: bool = False) -> str:
        path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")
        if path is None:
            raise Problem(f"{program} is not installed")
        command = [path, "-c", str(self._directory), *arguments]
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode and not may_fail:
            raise Problem(f"{done.stderr.strip()} (paths.postfix is {self._directory})")
        return done.stdout
