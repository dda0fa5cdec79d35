"""Which recipient is to step aside on a sender's next attempt, and for whom."""

from typing import NamedTuple

from sqlalchemy import delete, select, update

from policyd.store.database import Tx
from policyd.store.tables import turns
from tollkit.units import DAY

# The sender's other mail may come first, but the one who waited may also never come back.
ATTEMPTS = 5


class Turn(NamedTuple):
    sender: str
    recipient: str
    waiter: str


def add(tx: Tx, turn: Turn) -> None:
    tx.put(turns, attempts_left=ATTEMPTS, expires_at=tx.now + DAY, **turn._asdict())


def find(tx: Tx, sender: str, recipient: str) -> Turn | None:
    query = select(turns.c.sender, turns.c.recipient, turns.c.waiter)
    live = query.where(turns.c.attempts_left > 0, turns.c.expires_at > tx.now)
    return tx.first(Turn, live.filter_by(sender=sender, recipient=recipient))


def use(tx: Tx, turn: Turn) -> None:
    fewer = turns.c.attempts_left - 1
    tx.execute(update(turns).filter_by(**turn._asdict()).values(attempts_left=fewer))


def end(tx: Tx, turn: Turn) -> None:
    tx.execute(delete(turns).filter_by(**turn._asdict()))
