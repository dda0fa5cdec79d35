"""Which recipient is to step aside on a sender's next attempt, and for whom."""

from typing import NamedTuple

from sqlalchemy import delete, select, update

from policyd.store.database import Tx
from policyd.store.prepared import NOW, Prepared, given
from policyd.store.tables import turns
from tollkit.units import DAY

# The sender's other mail may come first, but the one who waited may also never come back.
ATTEMPTS = 5

_LIVE = Prepared(
    select(turns.c.sender, turns.c.recipient, turns.c.waiter)
    .filter_by(sender=given("sender"), recipient=given("recipient"))
    .where(turns.c.attempts_left > 0, turns.c.expires_at > NOW)
)


class Turn(NamedTuple):
    sender: str
    recipient: str
    waiter: str


def add(tx: Tx, turn: Turn) -> None:
    tx.put(turns, attempts_left=ATTEMPTS, expires_at=tx.now + DAY, **turn._asdict())


def find(tx: Tx, sender: str, recipient: str) -> Turn | None:
    return _LIVE.first(tx, Turn, sender=sender, recipient=recipient, now=tx.now)


def use(tx: Tx, turn: Turn) -> None:
    fewer = turns.c.attempts_left - 1
    tx.execute(update(turns).filter_by(**turn._asdict()).values(attempts_left=fewer))


def end(tx: Tx, turn: Turn) -> None:
    tx.execute(delete(turns).filter_by(**turn._asdict()))
