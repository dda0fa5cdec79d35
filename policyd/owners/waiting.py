"""The waiting list: a mailbox's unpaid holds."""

from policyd.admission import dispatch
from policyd.gate.verdict import Reason
from policyd.owners.visit import Body, RefusalError
from policyd.store import holds, mailboxes, parcels
from policyd.store.database import Tx
from policyd.store.holds import Hold


def describe(tx: Tx, hold: Hold) -> Body:
    parcel = parcels.get(tx, hold.parcel_id) if hold.parcel_id else None
    return {
        "id": str(hold.id),
        "state": hold.state,
        "from": parcel.sender if parcel else hold.sender,
        "authenticated": parcel.authenticated if parcel else hold.is_proven,
        "to": mailboxes.get(tx, hold.mailbox_id).address,
        "subject": parcel.subject if parcel else None,
        "price": hold.price_sats,
        "createdAt": hold.created_at * 1000,
        "expiresAt": hold.expires_at * 1000,
    }


def let_through(tx: Tx, hold: Hold) -> None:
    dispatch.release(tx, _still_open(hold), Reason.RELEASED)


def drop(tx: Tx, hold: Hold) -> None:
    holds.discard(tx, _still_open(hold), "expired")


def _still_open(hold: Hold) -> Hold:
    if hold.state != "open":
        raise RefusalError(409, f"hold {hold.id} is no longer waiting; it is {hold.state}")
    return hold
