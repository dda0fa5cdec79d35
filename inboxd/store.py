"""The two inboxes. Every method blocks, and its change is durable when it returns.

A new message is written before it is indexed. A move or deletion is indexed before its file is
touched. So whenever the daemon dies, a resend or the next start finishes the job.
"""

import sqlite3
import threading
from dataclasses import asdict, replace

from inboxd import whitelist
from inboxd.index import Index
from inboxd.maildir import Box, Maildir
from inboxd.records import Record
from pipe_transport.wire.packets import Action, GateMessage
from tollkit.daemon import Clock
from tollkit.message import Message


class Store:
    def __init__(self, index: Index, maildir: Maildir, clock: Clock) -> None:
        self.index = index
        self._maildir = maildir
        self._clock = clock
        self._files = threading.Lock()  # held while a file and its record may disagree
        with self._files:
            self._refile()

    def receive(self, packet: GateMessage, message: bytes) -> Action:
        """What to acknowledge. A message that came before is not stored again."""
        with self._files:
            if known := self.find(packet.id):
                return known.status
            record = Record.of(packet, Message.parse(message))
            self._maildir.add(packet.inbox, record.file_name, message)
            with self.index.transaction() as db:
                _save(db, record)
        return record.status

    def find(self, message_id: str) -> Record | None:
        with self.index.transaction() as db:
            return _find(db, message_id)

    def content(self, record: Record) -> bytes | None:
        with self._files:
            return (
                self._maildir.read(record.filed_in, record.file_name) if record.filed_in else None
            )

    def accept(self, message_id: str) -> bool | None:
        """Whether the sender is now whitelisted; None if the gate inbox never had the message."""
        with self._files:
            with self.index.transaction() as db:
                record = _find(db, message_id)
                if record and record.box == "main" and record.payment:
                    return whitelist.has_sender(db, record.sender)  # a repeat changes nothing
                if record is None or record.box != "gate":
                    return None
                _save(db, replace(record, box="main", status="accepted", confirmed=False))
                whitelisted = whitelist.add_sender(db, record.sender, self._clock())
            self._refile()
        return whitelisted

    def remove(self, box: Box, message_id: str, *, reject: bool = False) -> bool:
        with self._files:
            with self.index.transaction() as db:
                old = _find(db, message_id)
                if old is None or old.box != box:
                    return False
                decided = replace(old, status="rejected", confirmed=False) if reject else old
                _save(db, decided.erased())
            self._refile()
        return True

    def unconfirmed(self) -> list[tuple[str, Action]]:
        with self.index.transaction() as db:
            rows = db.execute(
                "SELECT id, status FROM messages WHERE NOT confirmed ORDER BY position"
            )
            return [(row["id"], row["status"]) for row in rows]

    def confirm(self, message_id: str, status: Action) -> None:
        with self.index.transaction() as db:
            db.execute(
                "UPDATE messages SET confirmed = 1 WHERE id = ? AND status = ?",
                (message_id, status),
            )

    def _refile(self) -> None:
        with self.index.transaction() as db:
            for row in db.execute("SELECT * FROM messages WHERE filed_in IS NOT box").fetchall():
                record = Record(**row)
                if record.filed_in:
                    self._maildir.move(record.file_name, record.filed_in, record.box)
                _save(db, replace(record, filed_in=record.box))


def _find(db: sqlite3.Connection, message_id: str) -> Record | None:
    row = db.execute("SELECT * FROM messages WHERE id = ?", (message_id,)).fetchone()
    return Record(**row) if row else None


def _save(db: sqlite3.Connection, record: Record) -> None:
    values = asdict(record)
    names = ", ".join(values)
    slots = ", ".join(f":{name}" for name in values)
    db.execute(f"INSERT OR REPLACE INTO messages ({names}) VALUES ({slots})", values)
