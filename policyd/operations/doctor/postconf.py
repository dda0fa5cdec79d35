"""Postfix's settings as Postfix itself reads them."""

from pathlib import Path

from policyd.postfix import programs
from policyd.postfix.programs import split as split
from policyd.wiring.instance import Instance, Settings


class Postconf:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._main: Settings = Instance(directory).settings

    def __getitem__(self, name: str) -> str:
        return self._main[name]

    def words(self, name: str) -> list[str]:
        return self._main.words(name)

    def service(self, name: str) -> list[str]:
        """The words of its entry in master.cf."""
        return split(programs.run("postconf", self._directory, "-M", f"{name}/unix"))

    def services(self) -> list[str]:
        return programs.run("postconf", self._directory, "-M").splitlines()

    def look_up(self, name: str, key: str) -> str | None:
        """In the tables of that setting. A plain word in a list of domains matches itself."""
        for word in self._main.patterns(self.words(name)):
            if found := self._main.query(word, key) if ":" in word else word.lower() == key and key:
                return found
        return None
