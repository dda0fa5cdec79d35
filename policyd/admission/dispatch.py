"""The life of an admitted parcel. Each step commits together with the work that it causes."""

from twisted.logger import Logger

from policyd.gate.verdict import Reason
from policyd.store import deliveries, holds, ledger, letters, parcels, reputations
from policyd.store.database import Tx
from policyd.store.deliveries import Delivery
from policyd.store.holds import Hold
from policyd.store.ledger import Stamp
from policyd.store.parcels import Parcel

log = Logger()


def send(tx: Tx, parcel: Parcel, reason: Reason, stamp: Stamp | None) -> None:
    deliveries.add(tx, parcel, reason)
    if stamp:
        ledger.spend(tx, stamp, parcel.id)
    # An earlier attempt may have been held, and nobody should pay for that copy now.
    if hold := holds.find_open(tx, parcel.mailbox_id, parcel.fingerprint):
        holds.discard(tx, hold, "released")


def release(tx: Tx, hold: Hold, reason: Reason) -> None:
    """Send a hold's own copy, free."""
    assert hold.parcel_id
    holds.mark_released(tx, hold)
    send(tx, parcels.get(tx, hold.parcel_id), reason, None)


def acknowledge(tx: Tx, delivery: Delivery, outcome: str) -> None:
    """The recipient's first accept or reject is final. Only an accept of paid mail is told."""
    if delivery.state == "queued":
        deliveries.finish(tx, delivery, "delivered")
    if delivery.state == "failed" or delivery.outcome not in (None, "pending"):
        return
    deliveries.record_outcome(tx, delivery, outcome)
    parcel = parcels.get(tx, delivery.parcel_id)
    if outcome == "pending" or not ledger.payment_for(tx, parcel.id):
        return
    if parcel.account:
        reputations.add(tx, parcel.account, accepted=outcome == "accepted")
    if outcome == "accepted" and parcel.correspondent:
        letters.add(tx, "receipt", parcel.id, parcel.correspondent)


def give_up(tx: Tx, delivery: Delivery) -> None:
    parcel = parcels.get(tx, delivery.parcel_id)
    deliveries.finish(tx, delivery, "failed")
    ledger.give_back(tx, parcel.id)
    if parcel.return_address:
        letters.add(tx, "failure", parcel.id, parcel.return_address)
    log.warn(
        "gave up on {id} from <{sender}> to <{to}>; {told}",
        id=parcel.uuid,
        sender=parcel.sender,
        to=parcel.recipient,
        told="the sender will be told" if parcel.return_address else "there is no sender to tell",
    )
