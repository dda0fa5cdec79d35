"""Running counts, so that no limit has to add up rows in the middle of a flood."""

from collections.abc import Mapping

from sqlalchemy import select

from policyd.gate.rules import Limit
from policyd.store.database import Tx
from policyd.store.tables import tallies
from tollkit.units import HOUR

_FOR_GOOD = 2**62


def read(tx: Tx, subjects: Mapping[Limit, str]) -> dict[Limit, int]:
    limits = {f"{limit} {subject}": limit for limit, subject in subjects.items()}
    query = select(tallies).where(tallies.c.name.in_(limits), tallies.c.expires_at > tx.now)
    return {limits[row.name]: row.amount for row in tx.execute(query)}


def add(tx: Tx, limit: Limit, subject: str = "", amount: int = 1) -> None:
    """An hourly count starts again an hour after its first."""
    name = f"{limit} {subject}"
    row = tx.execute(
        select(tallies).filter_by(name=name).where(tallies.c.expires_at > tx.now)
    ).first()
    fresh_until = _FOR_GOOD if limit is Limit.HELD_BYTES else tx.now + HOUR
    so_far, expires_at = (row.amount, row.expires_at) if row else (0, fresh_until)
    tx.put(tallies, name=name, amount=so_far + amount, expires_at=expires_at)
