"""Holds: unpaid mail, waiting under an unguessable token."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from sqlalchemy import exists, func, insert, literal_column, select, update

from policyd.gate.rules import Limit
from policyd.store import parcels, tallies
from policyd.store.database import Tx
from policyd.store.tables import holds, invoices, letters
from tollkit.units import HOUR

# Servers retry for about five days, and the link in their final bounce should still work.
MAX_LIFETIMES = 7

State = Literal["open", "paid", "released", "expired"]
Reply = Literal["defer", "hold", "reject"]


@dataclass(frozen=True)
class Demand:
    """Who owes what, for which message."""

    mailbox_id: int
    recipient: str
    retry_key: str
    account: str
    parcel_id: int | None  # None if the sender was stopped before the message was read
    price_sats: int
    work_bits: int | None
    size_class: int
    book_stamps: int  # what it costs in stamps from a book
    proofs: Sequence[Sequence[Any]]  # the whitelist entries that would free it
    held_bytes: int
    noticed: bool
    reply: Reply  # what the sender's server was told


@dataclass(frozen=True)
class Hold(Demand):
    id: int
    token: str
    state: State
    created_at: int
    expires_at: int

    @property
    def sender(self) -> str:
        return self.account.removeprefix("claimed ")

    @property
    def is_proven(self) -> bool:
        return self.sender == self.account


# A literal, because SQLite uses a partial index only if it can see the value.
_OPEN = select(holds).where(holds.c.state == literal_column("'open'"))


def add(tx: Tx, demand: Demand, lifetime: int) -> Hold:
    row = insert(holds).values(
        token=secrets.token_hex(32),
        state="open",
        created_at=tx.now,
        expires_at=tx.now + lifetime,
        **vars(demand),
    )
    tallies.add(tx, Limit.HELD_BYTES, amount=demand.held_bytes)
    tx.ring("web")
    return tx.one(Hold, row.returning(holds))


def replace_copy(tx: Tx, hold: Hold, demand: Demand) -> Hold:
    """The link and the price stay, since they have been given out."""
    if hold.parcel_id is not None:
        parcels.erase_body(tx, hold.parcel_id)
    tallies.add(tx, Limit.HELD_BYTES, amount=demand.held_bytes - hold.held_bytes)
    changed = ("parcel_id", "account", "proofs", "held_bytes", "noticed", "reply")
    change = update(holds).filter_by(id=hold.id).values({it: vars(demand)[it] for it in changed})
    return tx.one(Hold, change.returning(holds))


def get(tx: Tx, hold_id: int) -> Hold:
    return tx.one(Hold, select(holds).filter_by(id=hold_id))


def by_token(tx: Tx, token: str) -> Hold | None:
    return tx.first(Hold, select(holds).filter_by(token=token))


def of_parcel(tx: Tx, parcel_id: int) -> Hold | None:
    return tx.first(Hold, select(holds).filter_by(parcel_id=parcel_id))


def find_open(tx: Tx, mailbox_id: int, retry_key: str) -> Hold | None:
    return tx.first(Hold, _OPEN.filter_by(mailbox_id=mailbox_id, retry_key=retry_key))


def with_retry_keys(tx: Tx, retry_keys: Sequence[str]) -> list[Hold]:
    return tx.all(Hold, select(holds).where(holds.c.retry_key.in_(retry_keys)).order_by(holds.c.id))


def find(tx: Tx, hold_id: int) -> Hold | None:
    return tx.first(Hold, select(holds).filter_by(id=hold_id))


def newest(tx: Tx, mailbox_id: int | None, limit: int, *, only_open: bool) -> list[Hold]:
    query = _OPEN if only_open else select(holds)
    query = query.filter_by(mailbox_id=mailbox_id) if mailbox_id else query
    return tx.all(Hold, query.order_by(holds.c.id.desc()).limit(limit))


def open_for(tx: Tx, mailbox_id: int) -> list[Hold]:
    return tx.all(Hold, _OPEN.filter_by(mailbox_id=mailbox_id).order_by(holds.c.id))


def count_open(tx: Tx, mailbox_id: int) -> int:
    return int(tx.scalar(_OPEN.filter_by(mailbox_id=mailbox_id).with_only_columns(func.count())))


def count_this_hour(tx: Tx, account: str) -> int:
    recent = (holds.c.account == account) & (holds.c.created_at > tx.now - HOUR)
    return int(tx.scalar(select(func.count()).where(recent)))


def without_invoice(tx: Tx, rail: str, limit: int) -> list[Hold]:
    payable = exists().where(
        invoices.c.hold_id == holds.c.id,
        invoices.c.rail == rail,
        invoices.c.state == "open",
        invoices.c.expires_at > tx.now,
    )
    return tx.all(Hold, _OPEN.where(holds.c.expires_at > tx.now, ~payable).limit(limit))


def overdue(tx: Tx, limit: int, invoice_grace: int) -> list[Hold]:
    """Holds to expire: not while a payment may be undiscovered, or the notice is still to go."""
    unchecked = exists().where(
        invoices.c.hold_id == holds.c.id, invoices.c.state.in_(("open", "pending"))
    )
    untold = exists().where(letters.c.parcel_id == holds.c.parcel_id, letters.c.state == "queued")
    query = _OPEN.where(
        holds.c.expires_at <= tx.now,
        ~untold,
        ~unchecked | (holds.c.expires_at <= tx.now - invoice_grace),
    )
    return tx.all(Hold, query.limit(limit))


def renew(tx: Tx, hold: Hold, lifetime: int) -> Hold:
    return keep_until(tx, hold, min(tx.now + lifetime, hold.created_at + MAX_LIFETIMES * lifetime))


def keep_until(tx: Tx, hold: Hold, moment: int) -> Hold:
    expires_at = max(hold.expires_at, moment)
    tx.execute(update(holds).filter_by(id=hold.id).values(expires_at=expires_at))
    return replace(hold, expires_at=expires_at)


def mark_paid(tx: Tx, hold: Hold) -> None:
    _close(tx, hold, "paid")


def mark_released(tx: Tx, hold: Hold) -> None:
    _close(tx, hold, "released")


def discard(tx: Tx, hold: Hold, state: Literal["released", "expired"]) -> None:
    _close(tx, hold, state)
    if hold.parcel_id is not None:
        parcels.erase_body(tx, hold.parcel_id)


def _close(tx: Tx, hold: Hold, state: State) -> None:
    """The web process then withdraws any invoice that is still open."""
    tx.execute(update(holds).filter_by(id=hold.id).values(state=state))
    tallies.add(tx, Limit.HELD_BYTES, amount=-hold.held_bytes)
    tx.ring("web")
