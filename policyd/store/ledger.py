"""Payments, and the stamps that they buy. One stamp is spent on one parcel."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import payments, stamps

# Long enough for Postfix to reach intake, and shorter than a sender's usual wait to retry.
CLAIM_SECONDS = 120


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
    def sats(self) -> int:
        return self.amount // 1000


@dataclass(frozen=True)
class Stamp:
    id: int
    payment_id: int
    account: str
    mailbox_id: int | None
    claimed_by: str | None
    claimed_until: int | None
    spent_on: int | None


def record_lightning(tx: Tx, hold_id: int, rail: str, reference: str, msat: int) -> int:
    row = insert(payments).values(
        hold_id=hold_id,
        rail=rail,
        reference=reference,
        method="lightning",
        amount=msat,
        unit="msat",
        received_at=tx.now,
    )
    return tx.insert(row)


def payment_for(tx: Tx, parcel_id: int) -> Payment | None:
    """The payment whose stamp was spent on the parcel."""
    return tx.first(Payment, select(payments).join(stamps).where(stamps.c.spent_on == parcel_id))


def add_stamp(tx: Tx, payment_id: int, account: str, mailbox_id: int) -> Stamp:
    row = insert(stamps).values(payment_id=payment_id, account=account, mailbox_id=mailbox_id)
    return tx.one(Stamp, row.returning(stamps))


def stamp_bought_for(tx: Tx, hold_id: int) -> Stamp | None:
    query = select(stamps).join(payments).where(payments.c.hold_id == hold_id)
    return tx.first(Stamp, query.order_by(stamps.c.id))


def usable_stamp(tx: Tx, mailbox_id: int, accounts: Collection[str], queue_id: str) -> Stamp | None:
    """An unspent stamp that no other message has claimed; this message's own claim first."""
    query = select(stamps).where(
        stamps.c.account.in_(accounts),
        stamps.c.mailbox_id == mailbox_id,
        stamps.c.spent_on.is_(None),
    )
    usable = [
        stamp
        for stamp in tx.all(Stamp, query.order_by(stamps.c.id))
        if stamp.claimed_by == queue_id or (stamp.claimed_until or 0) <= tx.now
    ]
    return min(usable, key=lambda stamp: stamp.claimed_by != queue_id, default=None)


def claim(tx: Tx, stamp: Stamp, queue_id: str) -> None:
    """Keep the stamp for a message that is about to be answered 250. Intake spends it."""
    until = tx.now + CLAIM_SECONDS
    tx.execute(
        update(stamps).filter_by(id=stamp.id).values(claimed_by=queue_id, claimed_until=until)
    )


def unclaim(tx: Tx, stamp: Stamp) -> None:
    tx.execute(update(stamps).filter_by(id=stamp.id).values(claimed_by=None, claimed_until=None))


def spend(tx: Tx, stamp: Stamp, parcel_id: int) -> None:
    spent = {"spent_on": parcel_id, "claimed_by": None, "claimed_until": None}
    unspent = update(stamps).filter_by(id=stamp.id, spent_on=None)
    tx.execute(unspent.values(spent).returning(stamps.c.id)).one()  # or else roll back


def give_back(tx: Tx, parcel_id: int) -> None:
    """The parcel was never delivered, so its stamp is good for another message."""
    tx.execute(update(stamps).filter_by(spent_on=parcel_id).values(spent_on=None))
