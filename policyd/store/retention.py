"""Forgetting, a little at a time, so that the write lock is never held for long."""

from sqlalchemy import ColumnElement, Table, delete, select, tuple_

from policyd.config.processes import Retention
from policyd.store import tables
from policyd.store.database import Tx

BATCH = 1000

_EXPIRING = (
    tables.correspondents,
    tables.greylist,
    tables.invites,
    tables.reputations,
    tables.sendings,
    tables.tallies,
    tables.tokens,
    tables.turns,
)


def forget_some(tx: Tx, keep: Retention) -> bool:
    """Whether there may be more."""
    removed = [_remove(tx, table, table.c.expires_at <= tx.now) for table in _EXPIRING]
    removed.append(_remove(tx, tables.verdicts, tables.verdicts.c.at <= tx.now - keep.verdicts))
    return BATCH in removed


def _remove(tx: Tx, table: Table, condition: ColumnElement[bool]) -> int:
    some = select(*table.primary_key).where(condition).limit(BATCH)
    return tx.execute(delete(table).where(tuple_(*table.primary_key).in_(some))).rowcount
