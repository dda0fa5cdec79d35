"""Whitelists and rules from other programs' files: Quince's JSON, vCard, and contacts as CSV."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import vobject
from pydantic import ValidationError

from inboxd.rules import Wanted
from pipe_transport.wire.packets import WhitelistEntry
from tollkit import headers
from tollkit.problems import Problem
from tollkit.validation import first_error
from tollkit.whitelist import Entry, Kind

MAX_FILE_BYTES = 50_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LISTS: dict[str, Kind] = {"addresses": "address", "domains": "domain", "listIds": "listId"}
# Outlook translates its headings, but nearly every language keeps "mail" in them.
_MAIL_HEADING = re.compile(r"mail|courriel|correo|messagerie|e-?post|почт|メール|邮件|郵件", re.I)
_OTHER_HEADING = re.compile(r"display|angezeigt|typ|label|mailing", re.I)
# By its keys too, so that JSON under a comment is refused and not read as a table.
_JSON = re.compile(r'\A\s*(?:\{|\[\s*[]{])|"(?:legacyWhitelist|gateRules|rules|conditions)"\s*:')
_UNREADABLE = "\ufffd"


@dataclass
class Found:
    entries: dict[Entry, None] = field(default_factory=dict)  # in order, and each once
    rules: list[Wanted] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def add(self, where: str, kind: Kind, text: str) -> None:
        try:
            if _UNREADABLE in text:
                raise ValueError(f"{text[:80]!r} is not UTF-8; name its code page with --encoding")
            self.entries[Entry.parse(kind, text)] = None
        except ValueError as error:
            self.skipped.append(f"{where}: {error}")

    def add_mailbox(self, where: str, text: str) -> None:
        bare = re.sub(r"(?i)^(?:mailto|smtp):", "", text.strip().strip("'"))
        if address := headers.sole_address(bare):
            self.add(where, "address", bare if _UNREADABLE in address.local else str(address))
        elif bare:
            self.skipped.append(f"{where}: {bare[:80]!r} is not an address like name@example.org")


def read(data: bytes, encoding: str | None = None) -> Found:
    if len(data) > MAX_FILE_BYTES:
        raise Problem(f"a file to import has at most {MAX_FILE_BYTES:,} bytes")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"!BDN")):
        raise Problem("this is a workbook or an archive; export the contacts as CSV or vCard")
    text = re.sub(r"\r*\n|\r", "\n", _decode(data, encoding)).lstrip("\ufeff").rstrip("\x1a\0")
    found = Found()
    if _JSON.search(text):
        _read_quince(text, found)
    elif re.search(r"(?im)^\s*BEGIN:VCARD", text):
        _read_vcards(text, found)
    else:
        _read_table(text, found)
    if not (found.entries or found.rules or found.skipped):
        raise Problem("it has no addresses or rules; use Quince's JSON, vCard or CSV")
    return found


def _decode(data: bytes, encoding: str | None) -> str:
    """Addresses are ASCII in every code page. The few that are not are never guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not marked and data[:1000].count(0) > len(data[:1000]) // 4:
        marked = "utf-16-be" if data[:1000:2].count(0) > data[1:1000:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or marked or "utf-8", "replace")
    except (LookupError, UnicodeError):
        raise Problem(f"{encoding} is not an encoding; write one such as cp1252") from None


def _read_quince(text: str, found: Found) -> None:
    """whitelist.json is {rules}, rules.json a list, and the configuration has the other keys."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Problem(f"not valid JSON: {error}") from None
    if isinstance(document, list):
        document = {"rules": document}
    lists = document.get("legacyWhitelist", document)
    for name, kind in _LISTS.items():
        for where, value in _items(lists, name):
            found.add(where, kind, value if isinstance(value, str) else f"({json.dumps(value)})")
    for where, item in (*_items(document, "rules"), *_items(document, "gateRules")):
        is_entry = isinstance(item, dict) and "type" in item
        try:
            if is_entry:
                entry = WhitelistEntry.model_validate(item)
                found.add(where, entry.type, entry.value)
            elif _UNREADABLE in str(item):
                raise Problem(f"{where} is not UTF-8; name the file's code page with --encoding")
            else:
                found.rules.append(Wanted.model_validate(item))
        except ValidationError as error:
            if not is_entry:  # the later rules would decide what this one was meant to
                raise Problem(f"{where}: {first_error(error)}") from None
            found.skipped.append(f"{where}: {first_error(error)}")


def _items(document: object, name: str) -> Iterator[tuple[str, Any]]:
    items = document.get(name) or [] if isinstance(document, dict) else None
    if not isinstance(items, list):
        raise Problem(f"{name} must be a list, inside an object")
    return ((f"{name}[{number}]", item) for number, item in enumerate(items))


def _read_vcards(text: str, found: Found) -> None:
    """Line by line, so that a broken photo or card costs no address."""
    for number, card in enumerate(re.split(r"(?im)^\s*BEGIN:VCARD", text)[1:], start=1):
        unfolded = re.sub(r"\n[ \t]", "", "\n".join(map(str.rstrip, card.split("\n"))))
        for line in re.findall(r"(?im)^(?:[\w-]+\.)?EMAIL[;:].*", unfolded):
            try:
                value = vobject.base.textLineToContentLine(line).value
            except (vobject.base.VObjectError, ValueError, LookupError):
                value = line
            found.add_mailbox(f"card {number}", value)


def _read_table(text: str, found: Found) -> None:
    rows = max((_rows(text, separator) for separator in ",;\t|"), key=_fit)
    columns = None
    for number, row in rows:
        if columns is None and not any("@" in cell for cell in row):
            headings = [at for at, cell in enumerate(row) if _is_mail_heading(cell)]
            columns = headings if headings and len(row) > 1 else None
            continue
        if columns is None:  # without headings, any cell that is nothing but an address
            cells = [cell for cell in row if re.fullmatch(r"\s*(?:\S+@\S+|.*<\S+@\S+>)\s*", cell)]
        else:
            cells = [row[at] for at in columns if at < len(row)]
        for cell in cells:
            # Gmail joins several addresses with :::
            for mailbox in re.split(r":::|[;\n]|,(?=\s*\S+@)", cell):
                if not _is_mail_heading(mailbox) or "@" in mailbox:
                    found.add_mailbox(f"line {number}", mailbox)


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise Problem(f"line {reader.line_num} is not CSV: {error}") from None


def _fit(rows: list[tuple[int, list[str]]]) -> tuple[int, int]:
    """The right separator leaves addresses alone in their cells."""
    cells = [cell.strip() for _, row in rows[:1000] for cell in row]
    return sum(bool(re.fullmatch(r'[^\s@,;|"]+@[^\s@,;|"]+', it)) for it in cells), len(cells)


def _is_mail_heading(cell: str) -> bool:
    return bool(_MAIL_HEADING.search(cell)) and not _OTHER_HEADING.search(cell)
