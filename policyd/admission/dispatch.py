"""The life of an admitted parcel. Each step commits together with the work that it causes."""

from collections.abc import Sequence
from uuid import uuid4

from twisted.logger import Logger

from policyd.gate.verdict import Reason
from policyd.payments import clawback
from policyd.store import (
    alias_copies,
    deliveries,
    holds,
    letters,
    parcels,
    payments,
    reputations,
    shares,
    stamps,
)
from policyd.store.database import Tx
from policyd.store.deliveries import Delivery
from policyd.store.holds import Hold
from policyd.store.mailboxes import Mailbox
from policyd.store.parcels import Parcel
from policyd.store.payments import Proceeds
from policyd.store.stamps import Stamp

log = Logger()


def send(tx: Tx, parcel: Parcel, reason: Reason, postage: Sequence[Stamp] = ()) -> None:
    deliveries.add(tx, parcel, reason)
    stamps.spend(tx, postage, parcel)
    # An earlier attempt may have been held, and nobody should pay for that copy now.
    if hold := holds.find_open(tx, parcel.mailbox_id, parcel.fingerprint):
        holds.discard(tx, hold, "released")


def release(tx: Tx, hold: Hold, reason: Reason) -> None:
    """Let an open hold through free: its copy now or, if it has none, the sender's retry."""
    holds.mark_released(tx, hold)
    if hold.parcel_id:
        send(tx, parcels.get(tx, hold.parcel_id), reason)
    else:
        gift = Proceeds(payments.RELEASE, str(uuid4()), "release", 0, "msat", hold.account, 1)
        stamps.issue(tx, payments.record(tx, gift), hold.mailbox_id, hold.size_class)


def turn_down(tx: Tx, hold: Hold, by: Mailbox) -> None:
    """One user of an alias speaks only for herself, since another may want it."""
    shares.leave_out(tx, hold.id, by.address)
    found = shares.of(tx, hold.id)
    users = [it for it in found if it.target] or found
    if hold.mailbox_id == by.id or all(it.left_out for it in users):
        holds.discard(tx, hold, "expired")


def acknowledge(tx: Tx, delivery: Delivery, outcome: str) -> None:
    """The recipient's first accept or reject is final. Only an accept of paid mail is told."""
    if delivery.state == "queued":
        deliveries.finish(tx, delivery, "delivered")
    if delivery.state == "failed" or delivery.outcome not in (None, "pending"):
        return
    deliveries.record_outcome(tx, delivery, outcome)
    if outcome == "pending":
        return
    parcel = alias_copies.original_of(tx, parcels.get(tx, delivery.parcel_id))
    if (postage := payments.postage_of(tx, parcel.id)) is None:
        return
    if parcel.account:
        reputations.add(tx, parcel.account, accepted=outcome == "accepted")
    if outcome == "accepted":
        letters.answer(
            tx,
            "receipt",
            parcel,
            parcel.correspondent,
            paid=str(postage),
            delivered_at=delivery.finished_at or tx.now,
            stamps_left=sum(not it.mailbox_id for it in stamps.held_by(tx, [parcel.account or ""])),
        )


def give_up(tx: Tx, delivery: Delivery, cause: str) -> None:
    """`cause` completes the sentence "It could not be delivered, because", for the sender."""
    parcel = parcels.get(tx, delivery.parcel_id)
    was_paid = payments.postage_of(tx, parcel.id) is not None
    deliveries.finish(tx, delivery, "failed")
    for payment_id in stamps.give_back(tx, parcel):
        clawback.enforce(tx, payment_id)
    letters.answer(tx, "failure", parcel, parcel.return_address, cause=cause, was_paid=was_paid)
    log.warn(
        "gave up on {id} from <{sender}>, because {cause}; {told}",
        id=parcel.uuid,
        sender=parcel.sender,
        cause=cause,
        told="the sender will be told" if parcel.return_address else "there is no sender to tell",
    )
