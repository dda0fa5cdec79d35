"""How a hold ends: by payment, or by running out of time."""

from twisted.logger import Logger

from policyd.admission import dispatch
from policyd.gate.verdict import Reason
from policyd.payments.rail import Settlement
from policyd.store import holds, invoices, ledger, letters, parcels
from policyd.store.database import Tx
from tollkit.units import DAY

# While the rail is down an invoice may have been paid unseen, so its hold is kept this long.
INVOICE_GRACE = 7 * DAY
BATCH = 100

log = Logger()


def settle(tx: Tx, rail: str, settlement: Settlement) -> None:
    """Safe to repeat. Every payment buys a stamp, which is spent at once if there is a copy."""
    invoice = invoices.find(tx, rail, settlement.reference)
    if invoice is None or invoice.state == "paid":
        return
    invoices.mark_paid(tx, invoice)
    hold = holds.get(tx, invoice.hold_id)
    payment_id = ledger.record_lightning(tx, hold.id, rail, invoice.reference, settlement.msat)
    stamp = ledger.add_stamp(tx, payment_id, hold.account, hold.mailbox_id)
    parcel = None if hold.parcel_id is None else parcels.get(tx, hold.parcel_id)
    if hold.state == "open":
        holds.mark_paid(tx, hold)
        if parcel:
            dispatch.send(tx, parcel, Reason.STAMP, stamp)
    elif parcel and parcel.correspondent:
        letters.add(tx, "credit", parcel.id, parcel.correspondent)
    log.info(
        "{msat} msat paid for hold={hold}, which was {state}",
        msat=settlement.msat,
        hold=hold.id,
        state=hold.state,
    )


def expire_overdue(tx: Tx) -> None:
    for hold in holds.overdue(tx, BATCH, INVOICE_GRACE):
        holds.discard(tx, hold, "expired")
        log.info("hold={hold} expired unpaid", hold=hold.id)
