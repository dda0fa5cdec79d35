"""Invoices: the requests for payment that a rail has issued for holds."""

from dataclasses import dataclass
from typing import Literal

from sqlalchemy import insert, select, update

from policyd.store.database import Tx
from policyd.store.tables import holds, invoices


@dataclass(frozen=True)
class Invoice:
    id: int
    hold_id: int
    rail: str
    reference: str
    request: str
    state: Literal["open", "paid", "void"]  # open until the rail itself has said otherwise
    expires_at: int


_OPEN = select(invoices).filter_by(state="open").order_by(invoices.c.id)


def add(tx: Tx, hold_id: int, rail: str, reference: str, request: str, expires_at: int) -> Invoice:
    row = insert(invoices).values(
        hold_id=hold_id,
        rail=rail,
        reference=reference,
        request=request,
        state="open",
        expires_at=expires_at,
    )
    return tx.one(Invoice, row.returning(invoices))


def find(tx: Tx, rail: str, reference: str) -> Invoice | None:
    return tx.first(Invoice, select(invoices).filter_by(rail=rail, reference=reference))


def payable(tx: Tx, hold_id: int, rail: str) -> Invoice | None:
    query = _OPEN.filter_by(hold_id=hold_id, rail=rail).where(invoices.c.expires_at > tx.now)
    return tx.first(Invoice, query)


def still_open(tx: Tx, rail: str, after_id: int, limit: int) -> list[Invoice]:
    return tx.all(Invoice, _OPEN.filter_by(rail=rail).where(invoices.c.id > after_id).limit(limit))


def obsolete(tx: Tx, rail: str, after_id: int, limit: int) -> list[Invoice]:
    """Open invoices that have expired, or whose hold no longer wants payment."""
    query = _OPEN.filter_by(rail=rail).where(invoices.c.id > after_id).join(holds)
    unwanted = (invoices.c.expires_at <= tx.now) | (holds.c.state != "open")
    return tx.all(Invoice, query.where(unwanted).limit(limit))


def mark_paid(tx: Tx, invoice: Invoice) -> None:
    tx.execute(update(invoices).filter_by(id=invoice.id).values(state="paid"))


def mark_void(tx: Tx, invoice: Invoice) -> None:
    tx.execute(update(invoices).filter_by(id=invoice.id, state="open").values(state="void"))
    tx.ring("web")  # its hold may now expire, or need another invoice
