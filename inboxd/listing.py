"""Finding messages, by the filters of the list routes."""

from typing import Annotated

from pydantic import BaseModel, Field

from inboxd.maildir import Box
from inboxd.records import Record
from inboxd.store import Store
from pipe_transport.wire.packets import Action

MAX_LIMIT = 10_000

Term = Annotated[str | None, Field(max_length=1000)]

_CONDITIONS = {
    "sender": "instr(casefold(sender || ' ' || author), casefold(:sender))",
    "after": "received_at > :after",
    "subject": "instr(casefold(subject), casefold(:subject))",
    "thread": "(:thread IN (message_id, in_reply_to) OR instr(ancestors, :thread))",
    "in_reply_to": "in_reply_to = :in_reply_to",
    "type": "message_type = :type",
    "status": "status = :status",
}


class Filters(BaseModel):
    sender: Term = Field(None, alias="from")
    after: int | None = Field(None, ge=0, lt=2**53)
    subject: Term = None
    q: Term = None
    thread: Term = None
    in_reply_to: Term = Field(None, alias="in-reply-to")
    type: Term = None
    status: Action | None = None
    offset: int = Field(0, ge=0, lt=2**53)
    limit: int = Field(50, ge=0, le=MAX_LIMIT)


def search(store: Store, box: Box, filters: Filters) -> tuple[list[Record], int]:
    """One page, oldest first, and how many messages match in all."""
    values = filters.model_dump(exclude_none=True) | {"box": box}
    # Accepted mail has left the gate inbox, but can still be asked for by its status.
    moved = box == "gate" and filters.status == "accepted"
    conditions = ["box = 'main' AND payment IS NOT NULL" if moved else "box = :box"]
    conditions += (condition for name, condition in _CONDITIONS.items() if name in values)
    matching = f"FROM messages WHERE {' AND '.join(conditions)}"
    page = "" if filters.q else "LIMIT :limit OFFSET :offset"
    with store.index.transaction() as db:
        [total] = db.execute(f"SELECT count(*) {matching}", values).fetchone()
        rows = db.execute(f"SELECT * {matching} ORDER BY position {page}", values)
        records = [Record(**row) for row in rows]
    if filters.q:
        found = [record for record in records if _mentions(store, record, filters.q.casefold())]
        return found[filters.offset : filters.offset + filters.limit], len(found)
    return records, total


def _mentions(store: Store, record: Record, term: str) -> bool:
    if term in f"{record.subject}\n{record.author}".casefold():
        return True
    return term in (store.content(record) or b"").decode(errors="replace").casefold()
