"""How far a hold has come, as its sender may know it. The recipient's decision is no part of it."""

from dataclasses import dataclass
from typing import Literal

from policyd.store import deliveries, holds, invoices, ledger, mailboxes, parcels
from policyd.store.database import Tx
from policyd.store.holds import Hold
from policyd.store.invoices import Invoice

State = Literal[
    "waiting",  # for payment
    "paid",  # and in the outbox, or still with the sender's server
    "forwarded",
    "released",  # went through without payment
    "expired",
    "credited",  # paid, but not delivered, so the stamp is good for another message
]


@dataclass(frozen=True)
class Progress:
    state: State
    hold: Hold
    mailbox: str
    subject: str
    has_message: bool
    invoice: Invoice | None
    seconds_left: int


def of_token(tx: Tx, token: str, rail: str) -> Progress | None:
    hold = holds.by_token(tx, token)
    if hold is None:
        return None
    stamp = ledger.stamp_bought_for(tx, hold.id)
    parcel_id = hold.parcel_id or (stamp.spent_on if stamp else None)
    state = _state(tx, hold, parcel_id, paid=stamp is not None)
    return Progress(
        state=state,
        hold=hold,
        mailbox=mailboxes.get(tx, hold.mailbox_id).address,
        # Anyone who names a sender at RCPT gets that hold's link, so it shows no later subject.
        subject=parcels.get(tx, hold.parcel_id).subject if hold.parcel_id else "",
        has_message=parcel_id is not None,
        invoice=invoices.payable(tx, hold.id, rail) if state == "waiting" else None,
        seconds_left=max(hold.expires_at - tx.now, 0),
    )


def _state(tx: Tx, hold: Hold, parcel_id: int | None, *, paid: bool) -> State:
    if hold.state == "open":
        return "waiting" if hold.expires_at > tx.now else "expired"
    if hold.state != "paid":
        return "credited" if paid else hold.state
    delivery = deliveries.find(tx, parcel_id) if parcel_id else None
    if delivery is None or delivery.state == "queued":
        return "paid"
    return "forwarded" if delivery.state == "delivered" else "credited"
