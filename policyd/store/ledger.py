"""Payments, and the stamps that they buy. One stamp is spent on one parcel."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import payments, stamps

# Long enough for Postfix to reach intake, and shorter than a sender's usual wait to retry.
CLAIM_SECONDS = 120

_METHODS = {"lightning": "Lightning", "work": "proof of work"}


class Proceeds(NamedTuple):
    method: str
    amount: int
    unit: str


@dataclass(frozen=True)
class Payment:
    id: int
    hold_id: int | None
    rail: str
    reference: str
    method: str
    amount: int
    unit: str
    received_at: int

    @property
    def price(self) -> tuple[int, str]:
        """In the unit that people use."""
        return (self.amount // 1000, "sats") if self.unit == "msat" else (self.amount, self.unit)

    def __str__(self) -> str:
        amount, unit = self.price
        return f"{amount} {unit} ({_METHODS.get(self.method, self.method)})"


@dataclass(frozen=True)
class Stamp:
    id: int
    payment_id: int
    account: str
    mailbox_id: int | None
    size_class: int
    claimed_by: str | None
    claimed_until: int | None
    spent_on: int | None


def record(tx: Tx, hold_id: int | None, rail: str, reference: str, proceeds: Proceeds) -> int:
    row = insert(payments).values(
        hold_id=hold_id, rail=rail, reference=reference, received_at=tx.now, **proceeds._asdict()
    )
    return tx.insert(row)


def is_recorded(tx: Tx, rail: str, reference: str) -> bool:
    return tx.scalar(select(payments.c.id).filter_by(rail=rail, reference=reference)) is not None


def payments_of(tx: Tx, hold_id: int) -> list[Payment]:
    return tx.all(Payment, select(payments).filter_by(hold_id=hold_id).order_by(payments.c.id))


def payment_for(tx: Tx, parcel_id: int) -> Payment | None:
    """The payment whose stamp was spent on the parcel."""
    return tx.first(Payment, select(payments).join(stamps).where(stamps.c.spent_on == parcel_id))


def add_stamp(tx: Tx, payment_id: int, account: str, mailbox_id: int, size_class: int) -> Stamp:
    row = insert(stamps).values(
        payment_id=payment_id, account=account, mailbox_id=mailbox_id, size_class=size_class
    )
    return tx.one(Stamp, row.returning(stamps))


def stamp_bought_for(tx: Tx, hold_id: int) -> Stamp | None:
    query = select(stamps).join(payments).where(payments.c.hold_id == hold_id)
    return tx.first(Stamp, query.order_by(stamps.c.id))


def usable_stamp(
    tx: Tx, mailbox_id: int, accounts: Collection[str], queue_id: str, size_class: int
) -> Stamp | None:
    """The one that this message has claimed, or else the least that is free and covers it."""
    query = select(stamps).where(
        stamps.c.account.in_(accounts),
        stamps.c.mailbox_id == mailbox_id,
        stamps.c.spent_on.is_(None),
    )
    unspent = tx.all(Stamp, query.order_by(stamps.c.size_class, stamps.c.id))
    own = (it for it in unspent if it.claimed_by == queue_id)
    free = (
        it for it in unspent if (it.claimed_until or 0) <= tx.now and it.size_class >= size_class
    )
    return next(own, None) or next(free, None)


def claim(tx: Tx, stamp: Stamp, queue_id: str) -> None:
    """Keep the stamp for a message that is about to be answered 250. Intake spends it."""
    until = tx.now + CLAIM_SECONDS
    tx.execute(
        update(stamps).filter_by(id=stamp.id).values(claimed_by=queue_id, claimed_until=until)
    )


def unclaim(tx: Tx, queue_id: str) -> None:
    claimed = update(stamps).filter_by(claimed_by=queue_id)
    tx.execute(claimed.values(claimed_by=None, claimed_until=None))


def spend(tx: Tx, stamp: Stamp, parcel_id: int) -> None:
    spent = {"spent_on": parcel_id, "claimed_by": None, "claimed_until": None}
    unspent = update(stamps).filter_by(id=stamp.id, spent_on=None)
    tx.execute(unspent.values(spent).returning(stamps.c.id)).one()  # or else roll back


def give_back(tx: Tx, parcel_id: int) -> None:
    """The parcel was never delivered, so its stamp is good for another message."""
    tx.execute(update(stamps).filter_by(spent_on=parcel_id).values(spent_on=None))
