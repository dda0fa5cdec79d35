"""How a hold ends: by payment, or by running out of time."""

from twisted.logger import Logger

from policyd.admission import dispatch
from policyd.admission.judge import WORK_RAIL
from policyd.gate.verdict import Reason
from policyd.passes import hashcash
from policyd.payments.rail import Settlement
from policyd.store import holds, invoices, ledger, letters, parcels
from policyd.store.database import Tx
from policyd.store.holds import Hold
from policyd.store.ledger import Proceeds
from tollkit.units import DAY

# While the rail is down an invoice may have been paid unseen, so its hold is kept this long.
INVOICE_GRACE = 7 * DAY
BATCH = 100

log = Logger()


def settle(tx: Tx, rail: str, settlement: Settlement) -> None:
    """Safe to repeat."""
    invoice = invoices.find(tx, rail, settlement.reference)
    if invoice is None or invoice.state == "paid":
        return
    invoices.mark_paid(tx, invoice)
    proceeds = Proceeds("lightning", settlement.msat, "msat")
    _pay(tx, holds.get(tx, invoice.hold_id), rail, invoice.reference, proceeds)


def settle_by_work(tx: Tx, hold: Hold, stamp: str) -> None:
    """Raises ValueError, saying why the hashcash stamp will not do."""
    if hold.work_bits is None:
        raise ValueError("proof of work is not taken for this message")
    work = hashcash.check(stamp, hold.token, None, tx.now)
    if work.bits < hold.work_bits:
        raise ValueError(f"the stamp has {work.bits} bits, and {hold.work_bits} are needed")
    if hold.state == "open" and hold.expires_at > tx.now:
        _pay(tx, hold, WORK_RAIL, work.reference, Proceeds("work", work.bits, "bits"))
    elif not ledger.is_recorded(tx, WORK_RAIL, work.reference):
        raise ValueError("the message is no longer waiting")


def _pay(tx: Tx, hold: Hold, rail: str, reference: str, proceeds: Proceeds) -> None:
    """Every payment buys a stamp, which is spent at once if there is a copy."""
    payment_id = ledger.record(tx, hold.id, rail, reference, proceeds)
    stamp = ledger.add_stamp(tx, payment_id, hold.account, hold.mailbox_id, hold.size_class)
    parcel = None if hold.parcel_id is None else parcels.get(tx, hold.parcel_id)
    if hold.state == "open":
        holds.mark_paid(tx, hold)
        if parcel:
            dispatch.send(tx, parcel, Reason.WORK if rail == WORK_RAIL else Reason.STAMP, stamp)
    elif parcel and parcel.correspondent:
        letters.add(tx, "credit", parcel.id, parcel.correspondent)
    log.info(
        "{it.amount} {it.unit} paid for hold={hold.id}, which was {hold.state}",
        it=proceeds,
        hold=hold,
    )


def expire_overdue(tx: Tx) -> None:
    for hold in holds.overdue(tx, BATCH, INVOICE_GRACE):
        holds.discard(tx, hold, "expired")
        log.info("hold={hold} expired unpaid", hold=hold.id)
