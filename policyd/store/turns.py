"""Which recipient kept which other waiting, so that the sender's retry can reverse their order."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import delete, insert, select

from policyd.store.database import Tx
from policyd.store.tables import turns
from tollkit.units import DAY


class Turn(NamedTuple):
    ahead: str
    behind: str


def of_sender(tx: Tx, sender: str) -> set[Turn]:
    query = select(turns.c.ahead, turns.c.behind).filter_by(sender=sender)
    return set(tx.all(Turn, query.where(turns.c.expires_at > tx.now)))


def add(tx: Tx, sender: str, new: Collection[Turn]) -> None:
    tx.execute(delete(turns).where(turns.c.expires_at <= tx.now))
    for turn in set(new) - of_sender(tx, sender):
        tx.execute(insert(turns).values(sender=sender, expires_at=tx.now + DAY, **turn._asdict()))


def remove(tx: Tx, sender: str, old: Collection[Turn]) -> None:
    for turn in old:
        tx.execute(delete(turns).filter_by(sender=sender, **turn._asdict()))
