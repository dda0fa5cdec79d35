"""The journal of verdicts, which only `mailtoll explain` reads."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import or_, select

from policyd.store.database import Tx
from policyd.store.prepared import Prepared, inserting
from policyd.store.tables import verdicts


class Noted(NamedTuple):
    at: int
    stage: str
    queue_id: str
    client: str
    sender: str
    author: str
    recipient: str
    mailbox_id: int | None
    retry_key: str
    message_id: str
    subject: str
    action: str
    reason: str
    detail: str
    checks: str


_NOTED = select(*(verdicts.c[name] for name in Noted._fields))
_ADD = Prepared(inserting(verdicts, "id").inline())


def add(tx: Tx, noted: Sequence[Noted]) -> None:
    _ADD.run_for_each(tx, [each._asdict() for each in noted])


def search(tx: Tx, terms: Sequence[str], limit: int) -> list[Noted]:
    """The newest that have one of the terms as queue id, Message-ID or address."""
    columns = (verdicts.c[it] for it in ("queue_id", "message_id", "sender", "author", "recipient"))
    query = _NOTED.where(or_(*(column.in_(terms) for column in columns)))
    return tx.all(Noted, query.order_by(verdicts.c.id.desc()).limit(limit))


def about(tx: Tx, retry_keys: Sequence[str]) -> list[Noted]:
    return tx.all(Noted, _NOTED.where(verdicts.c.retry_key.in_(retry_keys)).order_by(verdicts.c.id))
