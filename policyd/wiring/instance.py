"""One Postfix: its two files, and the settings that each of its services ends up with."""

import copy
import fcntl
from collections.abc import Iterator
from pathlib import Path

from policyd.postfix import programs, settings
from policyd.postfix.tables import Tables
from policyd.wiring import syntax
from policyd.wiring.files import MainCf, MasterCf, Service, Setting, read_text
from tollkit.endpoints import Endpoint, Tcp
from tollkit.problems import Problem

_ANY = "tables"


class Instance:
    """Edits to `main` and `master` stay in memory, and show in every Settings at once."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        current = _parameters(directory)
        self.main = MainCf(directory / "main.cf", read_text(directory / "main.cf"))
        self.master = MasterCf(directory / "master.cf", read_text(directory / "master.cf"))
        # Some defaults, such as that of mynetworks, are worked out from other settings.
        unset = {name: value for name, value in current.items() if not self.main.get(name)}
        self.defaults = _parameters(directory, "-d") | unset
        self.version = syntax.version(self.defaults["mail_version"])
        self.settings = Settings(self)

    def copy(self) -> "Instance":
        other = copy.copy(self)
        other.main, other.master = copy.copy(self.main), copy.copy(self.master)
        other.settings = Settings(other)
        return other

    @property
    def has_rule_tables(self) -> bool:
        return self.version >= (3, 7)

    def is_up(self) -> bool:
        """master(8) holds a lock on its pid file, however it was started. Only root can tell."""
        try:
            with Path(self.settings["queue_directory"], "pid/master.pid").open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def running(self, command: str) -> list["Settings"]:
        return [Settings(self, it.key) for it in self.master.services if it.command == command]

    def service(self, key: str) -> "Settings | None":
        return Settings(self, key) if self.master.get(key) else None


class Settings:
    """As one service sees them, or without a key, as main.cf has them."""

    def __init__(self, instance: Instance, key: str = "") -> None:
        self.instance = instance
        self.key = key
        self.name = key.rpartition("/")[0]

    @property
    def service(self) -> Service:
        if service := self.instance.master.get(self.key):
            return service
        raise Problem(f"{self.instance.master.path} has no service {self.key}")

    @property
    def overrides(self) -> dict[str, Setting]:
        return self.service.overrides if self.key else {}

    @property
    def is_chrooted(self) -> bool:
        by_default = syntax.version(self["compatibility_level"]) < (1,)
        return {"y": True, "n": False}.get(self.service.fields[2], by_default)

    def reaches(self, socket: Path) -> bool:
        queue = Path(self["queue_directory"]).resolve()
        return not self.is_chrooted or socket.resolve().is_relative_to(queue)

    def setting(self, name: str) -> Setting | None:
        return self.overrides.get(name) or self.instance.main.get(name)

    def place(self, name: str) -> str:
        """For a message to the admin."""
        setting = self.setting(name)
        return f"{name} ({setting.place if setting else 'by default'})"

    def written(self, name: str) -> str:
        setting = self.setting(name)
        return setting.value if setting else self.instance.defaults.get(name, "")

    def expand(self, value: str) -> str:
        return syntax.expand(value, self.written).strip()

    def __getitem__(self, name: str) -> str:
        return self.expand(self.written(name))

    def words(self, name: str) -> list[str]:
        return syntax.split(self[name])

    def is_on(self, name: str) -> bool:
        return self[name].lower() == "yes"

    def number(self, name: str) -> int:
        if not self[name].isdecimal():
            raise Problem(f"{self.place(name)} is not a number")
        return int(self[name])

    def uses(self, name: str, variable: str) -> bool:
        """Whether the value of `name` takes in that of `variable`, by however many steps."""
        seen = set()

        def written(each: str) -> str:
            seen.add(each)
            return self.written(each)

        syntax.expand(self.written(name), written)
        return variable in seen

    def names(self, word: str, endpoint: Endpoint) -> bool:
        """Whether a policy service or a milter, as Postfix writes it, is that endpoint."""
        address = next(iter(syntax.split(syntax.unbraced(word))), "")
        if isinstance(endpoint, Tcp):
            plain = address.replace("[", "").replace("]", "").replace("localhost", "127.0.0.1")
            return (
                plain == f"inet:{endpoint.host.replace('localhost', '127.0.0.1')}:{endpoint.port}"
            )
        kind, _, path = address.partition(":")
        queue = Path(self["queue_directory"])
        # In a chroot, even an absolute name starts at the queue directory.
        meant = {(queue / it).resolve() for it in (path, path.lstrip("/"))}
        return kind in ("unix", "local") and endpoint.path.resolve() in meant

    def look_up(self, name: str, key: str) -> str | None:
        """In the first of that setting's tables that has the key."""
        return self.query(self[name], key)

    def query(self, tables: str, key: str) -> str | None:
        found = _tables(self, tables).first(_ANY, key)
        return found[1] if found else None

    def lists(self, name: str, domain: str) -> bool:
        return _tables(self, self[name]).has_domain(_ANY, domain)

    def patterns(self, words: list[str]) -> Iterator[str]:
        """With each /file replaced by what it holds."""
        for word in words:
            if word.lstrip("!").startswith("/"):
                lines = read_text(Path(word.lstrip("!"))).splitlines()
                inside = syntax.split(" ".join(it.partition("#")[0] for it in lines))
                yield from (word[: word.index("/")] + it for it in self.patterns(inside))
            else:
                yield word


def _tables(of: Settings, value: str) -> Tables:
    values = {_ANY: value, "queue_directory": of["queue_directory"]}
    return Tables(settings.Settings(of.instance.directory, values))


def _parameters(directory: Path, *flags: str) -> dict[str, str]:
    lines = (it.partition("=") for it in programs.run("postconf", directory, *flags).split("\n"))
    return {name.strip(): value.strip() for name, _, value in lines if name}
