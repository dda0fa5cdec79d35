"""The whitelist and the block list. This is the original; the gateway has a copy."""

import sqlite3
from dataclasses import astuple, dataclass
from uuid import uuid4

from inboxd.refusals import ConflictError
from pipe_transport.wire.packets import MAX_WHITELIST_ENTRIES
from tollkit.whitelist import FREE, Entry, Kind, Listing, Treatment


@dataclass(frozen=True)
class Rule:
    id: str
    kind: Kind
    value: str
    discount: int
    blocked: bool
    created_at: int

    @property
    def treatment(self) -> Treatment:
        return Treatment(self.discount, bool(self.blocked))


def every(db: sqlite3.Connection) -> list[Rule]:
    return [Rule(**row) for row in db.execute("SELECT * FROM whitelist ORDER BY rowid")]


def listing(db: sqlite3.Connection) -> Listing:
    return {Entry(rule.kind, rule.value): rule.treatment for rule in every(db)}


def add(db: sqlite3.Connection, entry: Entry, now: float, how: Treatment = FREE) -> Rule:
    """An entry has one rule, so this replaces any that says otherwise."""
    known = _find(db, entry)
    if known and known.treatment == how:
        return known
    if not known:
        _check_room(db, 1)
    rule = Rule(str(uuid4()), *entry, *how, int(now * 1000))
    db.execute("INSERT OR REPLACE INTO whitelist VALUES (?, ?, ?, ?, ?, ?)", astuple(rule))
    return rule


def add_missing(db: sqlite3.Connection, listing: Listing, now: float) -> int:
    """How many were new. An import never overrides what the owner has decided."""
    new = [
        astuple(Rule(str(uuid4()), *entry, *how, int(now * 1000)))
        for entry, how in listing.items()
        if not _find(db, entry)
    ]
    _check_room(db, len(new))
    db.executemany("INSERT INTO whitelist VALUES (?, ?, ?, ?, ?, ?)", new)
    return len(new)


def remove(db: sqlite3.Connection, rule_id: str, *, blocked: bool) -> bool:
    removal = db.execute("DELETE FROM whitelist WHERE id = ? AND blocked = ?", (rule_id, blocked))
    return removal.rowcount > 0


def add_sender(db: sqlite3.Connection, sender: str, now: float) -> bool:
    """False if the message named no sender, or the list is full."""
    try:
        add(db, Entry.parse("address", sender), now)
    except (ValueError, ConflictError):
        return False
    return True


def has_sender(db: sqlite3.Connection, sender: str) -> bool:
    try:
        rule = _find(db, Entry.parse("address", sender))
    except ValueError:
        return False
    return rule is not None and rule.treatment == FREE


def _check_room(db: sqlite3.Connection, more: int) -> None:
    [count] = db.execute("SELECT count(*) FROM whitelist").fetchone()
    if count + more > MAX_WHITELIST_ENTRIES:
        raise ConflictError(f"the lists have at most {MAX_WHITELIST_ENTRIES:,} entries together")


def _find(db: sqlite3.Connection, entry: Entry) -> Rule | None:
    row = db.execute("SELECT * FROM whitelist WHERE kind = ? AND value = ?", entry).fetchone()
    return Rule(**row) if row else None
