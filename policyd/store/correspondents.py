"""Whom each mailbox has written to, and under which Message-IDs."""

from collections.abc import Collection

from sqlalchemy import select

from policyd.store.database import Tx
from policyd.store.tables import correspondents


def add(tx: Tx, mailbox_id: int, marks: Collection[str], lifetime: int) -> None:
    for mark in marks:
        tx.put(correspondents, mailbox_id=mailbox_id, mark=mark, expires_at=tx.now + lifetime)


def among(tx: Tx, mailbox_id: int, marks: Collection[str]) -> frozenset[str]:
    query = select(correspondents.c.mark).filter_by(mailbox_id=mailbox_id)
    live = query.where(correspondents.c.mark.in_(marks), correspondents.c.expires_at > tx.now)
    return frozenset(tx.execute(live).scalars())
