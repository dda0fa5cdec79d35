"""The journal of verdicts, which only `mailtoll explain` reads."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from sqlalchemy import or_, select

from policyd.store.database import Tx
from policyd.store.tables import verdicts

ROWS_AT_ONCE = 50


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
_COLUMNS = ", ".join(Noted._fields)


def add(tx: Tx, noted: Sequence[Noted]) -> None:
    """Many rows to a statement: after each, this thread must win back the interpreter lock."""
    mark = "?" if tx.dialect.paramstyle == "qmark" else "%s"
    row = f"({', '.join([mark] * len(Noted._fields))})"
    for start in range(0, len(noted), ROWS_AT_ONCE):
        some = noted[start : start + ROWS_AT_ONCE]
        statement = f"INSERT INTO verdicts ({_COLUMNS}) VALUES {', '.join([row] * len(some))}"
        tx.driver.execute(statement, list(chain.from_iterable(some)))


def search(tx: Tx, terms: Sequence[str], limit: int) -> list[Noted]:
    """The newest that have one of the terms as queue id, Message-ID or address."""
    columns = (verdicts.c[it] for it in ("queue_id", "message_id", "sender", "author", "recipient"))
    query = _NOTED.where(or_(*(column.in_(terms) for column in columns)))
    return tx.all(Noted, query.order_by(verdicts.c.id.desc()).limit(limit))


def about(tx: Tx, retry_keys: Sequence[str]) -> list[Noted]:
    return tx.all(Noted, _NOTED.where(verdicts.c.retry_key.in_(retry_keys)).order_by(verdicts.c.id))
