"""The node's invoices. Every change is appended to a file, so that a restart loses none."""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from lndgrpc.compiled.lightning_pb2 import Invoice

from policyd.sandbox.lnd import bolt11
from tollkit.daemon import Clock
from tollkit.units import DAY


class NodeError(Exception):
    """With LND's own wording, since its errors differ in little else."""


class Node:
    def __init__(self, journal: Path, key: int, clock: Clock) -> None:
        self._journal = journal
        self._key = key
        self._clock = clock
        self._subscribers: set[asyncio.Queue[Any]] = set()
        lines = journal.read_text().split("\n")[:-1] if journal.exists() else []
        saved = (Invoice.FromString(bytes.fromhex(line)) for line in lines)
        self._invoices: dict[bytes, Any] = {invoice.r_hash: invoice for invoice in saved}
        self._hashes = {each.payment_request: each.r_hash for each in self._invoices.values()}
        self._settled = sum(each.state == Invoice.SETTLED for each in self._invoices.values())

    def add(self, wanted: Any) -> Any:
        if wanted.value and wanted.value_msat:
            raise NodeError("sat and msat arguments are mutually exclusive")
        if wanted.expiry > 365 * DAY:
            raise NodeError("expiry greater than max expiry")
        msat = wanted.value_msat or wanted.value * 1000
        if msat < 0:
            raise NodeError("payments of negative value are not allowed")
        preimage = wanted.r_preimage or secrets.token_bytes(32)
        invoice = Invoice(
            memo=wanted.memo,
            r_preimage=preimage,
            r_hash=hashlib.sha256(preimage).digest(),
            payment_addr=secrets.token_bytes(32),
            value=msat // 1000,
            value_msat=msat,
            creation_date=int(self._clock()),
            expiry=wanted.expiry if wanted.expiry > 0 else DAY,
            add_index=len(self._invoices) + 1,
        )
        if invoice.r_hash in self._invoices:
            raise NodeError("invoice with payment hash already exists")
        try:
            invoice.payment_request = bolt11.encode(
                self._key,
                msat,
                invoice.r_hash,
                invoice.payment_addr,
                invoice.memo,
                invoice.creation_date,
                invoice.expiry,
            )
        except ValueError as error:
            raise NodeError(str(error)) from None
        self._hashes[invoice.payment_request] = invoice.r_hash
        self._record(invoice)
        return invoice

    def find(self, payment_hash: bytes) -> Any:
        invoice = self._invoices.get(payment_hash)
        expired = invoice and invoice.creation_date + invoice.expiry <= self._clock()
        if invoice and expired and invoice.state == Invoice.OPEN:
            invoice.state = Invoice.CANCELED
            self._record(invoice)
        return invoice

    def cancel(self, payment_hash: bytes) -> None:
        invoice = self.find(payment_hash)
        if invoice is None:
            raise NodeError("unable to locate invoice")
        if invoice.state == Invoice.SETTLED:
            raise NodeError("invoice already settled")
        invoice.state = Invoice.CANCELED
        self._record(invoice)

    def settle(self, payment_request: str) -> Any:
        invoice = self.find(self._hashes.get(payment_request, b""))
        if invoice is None:
            raise NodeError("this node issued no such invoice")
        if invoice.state == Invoice.SETTLED:
            raise NodeError("invoice is already paid")
        if invoice.state == Invoice.CANCELED:
            raise NodeError("invoice expired or canceled")
        self._settled += 1
        invoice.state, invoice.settled = Invoice.SETTLED, True
        invoice.settle_index, invoice.settle_date = self._settled, int(self._clock())
        invoice.amt_paid = invoice.amt_paid_msat = invoice.value_msat or 1
        invoice.amt_paid_sat = invoice.amt_paid_msat // 1000
        self._record(invoice)
        return invoice

    async def updates(self, add_index: int, settle_index: int) -> AsyncIterator[Any]:
        """An index of 0 replays nothing, and one that is ahead silences settlements up to it."""
        queue: asyncio.Queue[Any] = asyncio.Queue()
        known = self._invoices.values()
        backlog = [each for each in known if 0 < add_index < each.add_index]
        settled = (each for each in known if 0 < settle_index < each.settle_index)
        backlog += sorted(settled, key=lambda each: each.settle_index)
        self._subscribers.add(queue)
        try:
            for invoice in backlog:
                yield invoice
            while True:
                invoice = await queue.get()
                if invoice.state == Invoice.OPEN or invoice.settle_index > settle_index:
                    yield invoice
        finally:
            self._subscribers.discard(queue)

    def _record(self, invoice: Any) -> None:
        self._invoices[invoice.r_hash] = invoice
        snapshot = invoice.SerializeToString()
        with self._journal.open("a") as journal:
            journal.write(f"{snapshot.hex()}\n")
        for queue in self._subscribers:
            queue.put_nowait(Invoice.FromString(snapshot))
