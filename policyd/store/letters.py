"""The queue of letters to senders. Each parcel causes at most one of each kind."""

from dataclasses import dataclass
from typing import Literal

from sqlalchemy import func, insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import letters
from tollkit.units import HOUR

Kind = Literal["notice", "receipt", "credit", "failure"]


@dataclass(frozen=True)
class Letter:
    id: int
    parcel_id: int
    kind: Kind
    address: str
    state: Literal["queued", "sent", "dropped"]
    attempts: int
    created_at: int
    due_at: int
    sent_at: int | None


def add(tx: Tx, kind: Kind, parcel_id: int, address: str) -> None:
    if tx.scalar(select(letters.c.id).filter_by(parcel_id=parcel_id, kind=kind)):
        return
    row = insert(letters).values(
        parcel_id=parcel_id,
        kind=kind,
        address=address,
        state="queued",
        attempts=0,
        created_at=tx.now,
        due_at=tx.now,
    )
    tx.execute(row)
    tx.ring("web")


def about(tx: Tx, parcel_id: int) -> list[Letter]:
    return tx.all(Letter, select(letters).filter_by(parcel_id=parcel_id).order_by(letters.c.id))


def next_due(tx: Tx) -> Letter | None:
    query = select(letters).filter_by(state="queued").where(letters.c.due_at <= tx.now)
    return tx.first(Letter, query.order_by(letters.c.due_at, letters.c.id).limit(1))


def sent_this_hour(tx: Tx, address: str) -> int:
    recent = (letters.c.address == address) & (letters.c.sent_at > tx.now - HOUR)
    return int(tx.scalar(select(func.count()).where(recent)))


def postpone(tx: Tx, letter: Letter, seconds: int, *, attempted: bool) -> None:
    later = {"due_at": tx.now + seconds, "attempts": letter.attempts + attempted}
    tx.execute(update(letters).filter_by(id=letter.id).values(later))


def mark_sent(tx: Tx, letter: Letter) -> None:
    tx.execute(update(letters).filter_by(id=letter.id).values(state="sent", sent_at=tx.now))


def drop(tx: Tx, letter: Letter) -> None:
    tx.execute(update(letters).filter_by(id=letter.id).values(state="dropped"))
