"""The gateway's copy of each mailbox's whitelist. The recipient's daemon has the original."""

from collections.abc import Collection

from sqlalchemy import bindparam, delete, insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import mailboxes, whitelist
from tollkit.whitelist import Entry

_ENTRIES = select(whitelist.c.kind, whitelist.c.value)


def entries(tx: Tx, mailbox_id: int) -> set[Entry]:
    return set(tx.all(Entry, _ENTRIES.where(whitelist.c.mailbox_id == mailbox_id)))


def among(tx: Tx, mailbox_id: int, wanted: Collection[Entry]) -> frozenset[Entry]:
    """Those of the wanted entries that are on the list."""
    query = _ENTRIES.where(
        whitelist.c.mailbox_id == mailbox_id,
        whitelist.c.kind.in_({entry.kind for entry in wanted}),
        whitelist.c.value.in_({entry.value for entry in wanted}),
    )
    return frozenset(tx.all(Entry, query)).intersection(wanted)


def replace(tx: Tx, mailbox_id: int, serial: int, new: set[Entry]) -> None:
    old = entries(tx, mailbox_id)
    removal = delete(whitelist).where(
        *(column == bindparam(column.name) for column in whitelist.columns)
    )
    for statement, changed in ((removal, old - new), (insert(whitelist), new - old)):
        if changed:
            rows = [{"mailbox_id": mailbox_id, **entry._asdict()} for entry in changed]
            tx.connection.execute(statement, rows)
    tx.execute(update(mailboxes).filter_by(id=mailbox_id).values(whitelist_serial=serial))
