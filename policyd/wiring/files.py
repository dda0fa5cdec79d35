"""main.cf and master.cf as text. An edit leaves every other byte as it was."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from policyd.wiring.syntax import SPACE, Span, spans

# An entry goes on over indented lines, even past comments and blank lines.
_ENTRY = re.compile(r"^[^\s#].*(?:\n(?:[ \t\r]*(?:#.*)?\n)*[ \t]+[^\s#].*)*", re.M | re.A)
_COMMENT = re.compile(r"^[ \t]*#.*", re.M)
_FIELDS = 8


@dataclass(frozen=True)
class Setting:
    """A parameter in main.cf, or an -o option in master.cf. Any edit of the file outdates it."""

    name: str
    start: int
    end: int
    value_start: int
    text: str  # the value as it stands, with blanks in place of comments
    place: str
    is_tight: bool = False  # a space would end it

    @property
    def value(self) -> str:
        return _one_line(self.text)

    @property
    def words(self) -> list[Span]:
        at = self.value_start
        return [Span(at + it.start, at + it.end, _one_line(it.text)) for it in spans(self.text)]


@dataclass(frozen=True)
class Service:
    name: str
    kind: str
    fields: tuple[str, ...]  # private, unprivileged, chroot, wakeup, process limit
    command: str
    options: tuple[Setting, ...]
    arguments: tuple[str, ...]
    start: int
    end: int
    place: str

    @property
    def key(self) -> str:
        return f"{self.name}/{self.kind}"

    @property
    def overrides(self) -> dict[str, Setting]:
        return {it.name: it for it in self.options}


class File:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = text
        self.newline = "\r\n" if text.partition("\n")[0].endswith("\r") else "\n"

    def splice(self, start: int, end: int, new: str = "") -> None:
        self.text = self.text[:start] + new + self.text[end:]

    def insert_word(self, setting: Setting, index: int, word: str) -> None:
        words, space = setting.words, "" if setting.is_tight else " "
        if not words:
            at, new = setting.value_start, f"{space}{word}"
        elif index:
            at, new = words[index - 1].end, f",{space}{word}"
        else:
            at, new = words[0].start, f"{word},{space}"
        self.splice(at, at, new)

    def remove_word(self, setting: Setting, index: int) -> None:
        """The exact inverse of insert_word."""
        words = setting.words
        start, end, _ = words[index]
        if index or len(words) == 1:
            start = words[index - 1].end if index else setting.value_start
        else:
            end = words[1].start
        if _COMMENT.search(self.text, start, end):
            start, end, _ = words[index]
        self.splice(start, end)

    def set_value(self, setting: Setting, value: str) -> None:
        start = setting.value_start + len(setting.text) - len(setting.text.lstrip(SPACE))
        end = setting.value_start + len(setting.text.rstrip(SPACE))
        self.splice(min(start, end), end, value)

    def remove(self, entry: Setting | Service) -> None:
        """With its line, if nothing else stands there."""
        start, end = entry.start, entry.end
        before = self.text[:start].rstrip(" \t")
        rest = re.compile(r"[ \t\r]*(\n|\Z)").match(self.text, end)
        if rest and before[-1:] in ("", "\n"):
            if rest[1]:
                end = rest.end()
            else:
                before = before.removesuffix("\n").removesuffix("\r")
        self.splice(len(before), end)


class MainCf(File):
    @property
    def settings(self) -> tuple[Setting, ...]:
        return _settings(self.path, self.text)

    def get(self, name: str) -> Setting | None:
        """Of several, the last one counts."""
        return next((it for it in reversed(self.settings) if it.name == name), None)

    def meaning(self) -> object:
        return {it.name: it.value for it in self.settings}


class MasterCf(File):
    @property
    def services(self) -> tuple[Service, ...]:
        """Of several with one name and type, the last one counts."""
        return tuple({it.key: it for it in _services(self.path, self.text)}.values())

    @property
    def settings(self) -> tuple[Setting, ...]:
        return tuple(each for it in _services(self.path, self.text) for each in it.options)

    def get(self, key: str) -> Service | None:
        return next((it for it in self.services if it.key == key), None)

    def add_option(self, service: Service, name: str, value: str) -> None:
        rest = re.compile(r"[ \t]*").match(self.text, service.end)
        at = rest.end() if rest else service.end
        self.splice(at, at, f"{self.newline}  {option(name, value)}")

    def meaning(self) -> object:
        return {
            it.key: (it.fields, it.command, it.arguments, {o.name: o.value for o in it.options})
            for it in self.services
        }


def option(name: str, value: str) -> str:
    return f"-o {{ {name} = {value} }}" if " " in value else f"-o {name}={value}"


def read_text(path: Path) -> str:
    return path.read_bytes().decode(errors="surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _one_line(text: str) -> str:
    return re.sub(r"\s+", " ", text, flags=re.A).strip(" ")


def _entries(text: str) -> Iterator[tuple[int, str]]:
    for match in _ENTRY.finditer(text):
        yield match.start(), _COMMENT.sub(lambda it: " " * len(it[0]), match[0]).rstrip(SPACE)


def _place(path: Path, text: str, at: int) -> str:
    line = text.count("\n", 0, at) + 1
    return f"{path}, line {line}"


@lru_cache(8)
def _settings(path: Path, text: str) -> tuple[Setting, ...]:
    found = []
    for start, entry in _entries(text):
        name, equals, value = entry.partition("=")
        if equals:
            end, place = start + len(entry), _place(path, text, start)
            found.append(Setting(name.strip(SPACE), start, end, end - len(value), value, place))
    return tuple(found)


@lru_cache(8)
def _services(path: Path, text: str) -> tuple[Service, ...]:
    found = []
    for start, entry in _entries(text):
        words = [Span(start + it.start, start + it.end, it.text) for it in spans(entry, SPACE)]
        if len(words) < _FIELDS:
            continue  # postconf names it
        name, kind, *fields, command = (it.text for it in words[:_FIELDS])
        options, arguments = [], []
        rest = iter(words[_FIELDS:])
        for word in rest:
            if not word.text.startswith("-"):
                arguments += [word.text, *(it.text for it in rest)]
            elif word.text == "-o" and (following := next(rest, None)):
                options.append(_option(word.start, following, _place(path, text, word.start)))
            elif word.text.startswith("-o"):
                joined = Span(word.start + 2, word.end, word.text[2:])
                options.append(_option(word.start, joined, _place(path, text, word.start)))
            else:
                arguments.append(word.text)
        end, place = start + len(entry), _place(path, text, start)
        found.append(
            Service(
                name, kind, tuple(fields), command, tuple(options), (*arguments,), start, end, place
            )
        )
    return tuple(found)


def _option(start: int, word: Span, place: str) -> Setting:
    is_tight = not word.text.startswith("{")
    name, _, value = (word.text if is_tight else word.text[1:-1]).partition("=")
    value_start = word.end - len(value) - (not is_tight)
    return Setting(name.strip(SPACE), start, word.end, value_start, value, place, is_tight)
