"""The gateway's copy of each mailbox's list of senders. The recipient's daemon has the original."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Select, bindparam, delete, insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import mailboxes, whitelist
from tollkit.whitelist import Entry, Listing, Treatment


def of(tx: Tx, mailbox_id: int) -> dict[Entry, Treatment]:
    return _read(tx, select(whitelist).filter_by(mailbox_id=mailbox_id))


def among(tx: Tx, mailbox_id: int, wanted: Collection[Entry]) -> dict[Entry, Treatment]:
    """At least those of the wanted entries that are on the list."""
    query = select(whitelist).where(
        whitelist.c.mailbox_id == mailbox_id,
        whitelist.c.kind.in_({entry.kind for entry in wanted}),
        whitelist.c.value.in_({entry.value for entry in wanted}),
    )
    return _read(tx, query)


def replace(tx: Tx, mailbox_id: int, serial: int, listing: Listing) -> None:
    old, new = set(of(tx, mailbox_id).items()), set(listing.items())
    removal = delete(whitelist).where(*(it == bindparam(it.name) for it in whitelist.primary_key))
    for statement, changed in ((removal, old - new), (insert(whitelist), new - old)):
        rows = [{"mailbox_id": mailbox_id} | it._asdict() | how._asdict() for it, how in changed]
        if rows:
            tx.connection.execute(statement, rows)
    tx.execute(update(mailboxes).filter_by(id=mailbox_id).values(whitelist_serial=serial))


def _read(tx: Tx, query: Select[Any]) -> dict[Entry, Treatment]:
    return {
        Entry(it.kind, it.value): Treatment(it.discount, it.blocked) for it in tx.execute(query)
    }
