"""The whitelist. This is the original; the gateway has a copy."""

import sqlite3
from dataclasses import astuple, dataclass
from uuid import uuid4

from pipe_transport.wire.packets import MAX_WHITELIST_ENTRIES
from tollkit.whitelist import Entry, Kind


class FullError(ValueError):
    pass


@dataclass(frozen=True)
class Rule:
    id: str
    kind: Kind
    value: str
    created_at: int


def every(db: sqlite3.Connection) -> list[Rule]:
    return [Rule(**row) for row in db.execute("SELECT * FROM whitelist ORDER BY rowid")]


def add(db: sqlite3.Connection, entry: Entry, now: float) -> Rule:
    """The new rule, or the one that says the same already."""
    if known := _find(db, entry):
        return known
    if db.execute("SELECT count(*) FROM whitelist").fetchone()[0] >= MAX_WHITELIST_ENTRIES:
        raise FullError(f"a whitelist has at most {MAX_WHITELIST_ENTRIES:,} entries")
    rule = Rule(str(uuid4()), entry.kind, entry.value, int(now * 1000))
    db.execute("INSERT INTO whitelist VALUES (?, ?, ?, ?)", astuple(rule))
    return rule


def remove(db: sqlite3.Connection, rule_id: str) -> bool:
    return db.execute("DELETE FROM whitelist WHERE id = ?", (rule_id,)).rowcount > 0


def add_sender(db: sqlite3.Connection, sender: str, now: float) -> bool:
    """False if the message named no sender, or the list is full."""
    try:
        add(db, Entry.parse("address", sender), now)
    except ValueError:
        return False
    return True


def has_sender(db: sqlite3.Connection, sender: str) -> bool:
    try:
        return _find(db, Entry.parse("address", sender)) is not None
    except ValueError:
        return False


def _find(db: sqlite3.Connection, entry: Entry) -> Rule | None:
    row = db.execute("SELECT * FROM whitelist WHERE kind = ? AND value = ?", entry).fetchone()
    return Rule(**row) if row else None
