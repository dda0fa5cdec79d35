"""Invoices: the requests for payment that rails have issued, and what each one sells."""

from dataclasses import dataclass
from typing import Literal

from sqlalchemy import func, insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import holds, invoices

# Open or pending until the rail itself has said otherwise.
State = Literal["open", "pending", "paid", "void"]


@dataclass(frozen=True)
class Offer:
    purpose: str  # "hold", "book", "stamp", or an extra's own
    amount: int
    unit: str
    stamps: int = 1
    hold_id: int | None = None
    mailbox_id: int | None = None
    size_class: int = 0
    code: str | None = None  # the buyer's secret name for it


@dataclass(frozen=True, kw_only=True)
class Invoice(Offer):
    id: int
    rail: str
    reference: str
    request: str
    state: State
    expires_at: int


_UNSETTLED = (
    select(invoices).where(invoices.c.state.in_(("open", "pending"))).order_by(invoices.c.id)
)


def add(tx: Tx, offer: Offer, rail: str, reference: str, request: str, expires_at: int) -> Invoice:
    issued = {"rail": rail, "reference": reference, "request": request, "expires_at": expires_at}
    row = insert(invoices).values(state="open", **issued, **vars(offer))
    tx.count("invoices_issued", rail)
    return tx.one(Invoice, row.returning(invoices))


def find(tx: Tx, rail: str, reference: str) -> Invoice | None:
    return tx.first(Invoice, select(invoices).filter_by(rail=rail, reference=reference))


def by_code(tx: Tx, purpose: str, code: str) -> Invoice | None:
    return tx.first(Invoice, select(invoices).filter_by(code=code, purpose=purpose))


def payable(tx: Tx, hold_id: int, rail: str) -> Invoice | None:
    query = _UNSETTLED.filter_by(hold_id=hold_id, rail=rail, state="open")
    return tx.first(Invoice, query.where(invoices.c.expires_at > tx.now))


def count_of_hold(tx: Tx, hold_id: int, purpose: str, state: State) -> int:
    query = select(func.count()).select_from(invoices)
    return int(tx.scalar(query.filter_by(hold_id=hold_id, purpose=purpose, state=state)))


def unsettled(tx: Tx, rail: str, after_id: int, limit: int) -> list[Invoice]:
    query = _UNSETTLED.filter_by(rail=rail).where(invoices.c.id > after_id)
    return tx.all(Invoice, query.limit(limit))


def obsolete(tx: Tx, rail: str, after_id: int, limit: int) -> list[Invoice]:
    """Open invoices that have expired, or whose hold no longer wants payment."""
    query = _UNSETTLED.filter_by(rail=rail, state="open").where(invoices.c.id > after_id)
    unwanted = (invoices.c.expires_at <= tx.now) | (holds.c.state != "open")
    return tx.all(Invoice, query.outerjoin(holds).where(unwanted).limit(limit))


def mark(tx: Tx, invoice: Invoice, state: State) -> None:
    """Paid is final, whatever a lookup that began earlier may say."""
    unpaid = (
        update(invoices).filter_by(id=invoice.id).where(invoices.c.state.not_in(("paid", state)))
    )
    if tx.execute(unpaid.values(state=state)).rowcount and state in ("paid", "void"):
        tx.count("invoices_paid" if state == "paid" else "invoices_expired", invoice.rail)
    tx.ring("web")  # its hold may now expire, or need another invoice
