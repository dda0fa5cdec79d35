"""Whom each mailbox has written to, and under which Message-IDs."""

from collections.abc import Collection

from sqlalchemy import select, update

from policyd.store.database import Tx
from policyd.store.prepared import NOW, Prepared, given, one_of
from policyd.store.tables import correspondents

# A Message-ID becomes public once its message is on a mailing list.
MAX_USES = 20

_AMONG = Prepared(
    select(correspondents.c.mark)
    .filter_by(mailbox_id=given("id"))
    .where(one_of(correspondents.c.mark, "marks"))
    .where(correspondents.c.uses < MAX_USES, correspondents.c.expires_at > NOW)
)


def add(tx: Tx, mailbox_id: int, marks: Collection[str], lifetime: int) -> None:
    for mark in marks:
        tx.put(
            correspondents, mailbox_id=mailbox_id, mark=mark, uses=0, expires_at=tx.now + lifetime
        )


def among(tx: Tx, mailbox_id: int, marks: Collection[str]) -> frozenset[str]:
    return frozenset(row[0] for row in _AMONG.rows(tx, id=mailbox_id, marks=marks, now=tx.now))


def use(tx: Tx, mailbox_id: int, message_ids: Collection[str]) -> None:
    theirs = update(correspondents).filter_by(mailbox_id=mailbox_id)
    tx.execute(
        theirs.where(correspondents.c.mark.in_(message_ids)).values(uses=correspondents.c.uses + 1)
    )
