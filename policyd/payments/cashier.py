"""Keeps a payable invoice on every open hold, and finds out when one is paid.

The rail's stream gives speed, and lookups give certainty: an invoice stays open here until the
rail itself has said what became of it. SMTP waits for none of this.
"""

import asyncio
from collections.abc import AsyncIterator, Callable

from policyd.payments import settlement
from policyd.payments.rail import Rail, RailError, Settlement
from policyd.store import holds, invoices, mailboxes
from policyd.store.database import Database, Tx
from policyd.store.holds import Hold
from policyd.store.invoices import Invoice
from tollkit.daemon import repeat, together

POLL_SECONDS = 2
RECONNECT_SECONDS = 1
RECONCILE_SECONDS = 60
BATCH = 100

Page = Callable[[Tx, str, int, int], list[Invoice]]


class Cashier:
    def __init__(self, database: Database, rail: Rail) -> None:
        self._database = database
        self._rail = rail
        self._issuing: dict[int, asyncio.Task[Invoice | None]] = {}
        self._rail_is_down = False
        self._unreconciled = asyncio.Event()

    async def run(self, bell: Callable[[], asyncio.Event]) -> None:
        """`bell` gives an event that is set whenever a hold changes."""
        await together(
            repeat("watching for payments", self._watch, RECONNECT_SECONDS),
            repeat("looking up invoices", self._reconcile, RECONCILE_SECONDS, self._unreconciled),
            repeat("issuing invoices", self._issue_missing, POLL_SECONDS, bell()),
            repeat("withdrawing invoices", self._withdraw_obsolete, POLL_SECONDS, bell()),
            repeat("expiring holds", self._expire, POLL_SECONDS, bell()),
        )

    async def invoice_for(self, hold: Hold) -> Invoice | None:
        """The hold's invoice, issued now if need be. None if it is closed or the rail is down."""
        if self._rail_is_down:  # a hung rail must not cost every notice its deadline
            return await self._database.reading(invoices.payable, hold.id, self._rail.name)
        try:
            return await self._issue_once(hold.id)
        except RailError:
            return None

    async def _watch(self) -> None:
        async with self._rail.subscribe() as settlements:
            self._unreconciled.set()
            async for each in settlements:
                await self._database.writing(settlement.settle, self._rail.name, each)

    async def _reconcile(self) -> None:
        async for invoice in self._each(invoices.still_open):
            await self._look_up(invoice)

    async def _issue_missing(self) -> None:
        while waiting := await self._database.reading(holds.without_invoice, BATCH):
            for hold in waiting:
                await self._issue_once(hold.id)
        self._rail_is_down = False

    async def _withdraw_obsolete(self) -> None:
        async for invoice in self._each(invoices.obsolete):
            await self._rail.cancel(invoice.reference)
            await self._look_up(invoice)

    async def _expire(self) -> None:
        if await self._database.reading(holds.overdue, 1, settlement.INVOICE_GRACE):
            await self._database.writing(settlement.expire_overdue)

    async def _look_up(self, invoice: Invoice) -> None:
        status = await self._rail.look_up(invoice.reference)
        if isinstance(status, Settlement):
            await self._database.writing(settlement.settle, self._rail.name, status)
        elif status == "void":
            await self._database.writing(invoices.mark_void, invoice)

    async def _each(self, page: Page) -> AsyncIterator[Invoice]:
        after = 0
        while found := await self._database.reading(page, self._rail.name, after, BATCH):
            for invoice in found:
                yield invoice
            after = found[-1].id

    async def _issue_once(self, hold_id: int) -> Invoice | None:
        """The notice and the background job ask at the same moment, and share one invoice."""
        if hold_id not in self._issuing:
            self._issuing[hold_id] = asyncio.create_task(self._issue(hold_id))
            self._issuing[hold_id].add_done_callback(lambda _: self._issuing.pop(hold_id))
        return await asyncio.shield(self._issuing[hold_id])

    async def _issue(self, hold_id: int) -> Invoice | None:
        def read(tx: Tx) -> tuple[Hold, Invoice | None, str, int]:
            hold = holds.get(tx, hold_id)
            address = mailboxes.get(tx, hold.mailbox_id).address
            return hold, invoices.payable(tx, hold_id, self._rail.name), address, tx.now

        hold, invoice, address, now = await self._database.reading(read)
        if hold.state != "open" or hold.expires_at <= now:
            return None
        if invoice:
            return invoice
        try:
            bill = await self._rail.issue(
                hold.price_sats, f"Postage to {address}", hold.expires_at - now
            )
        except RailError:
            self._rail_is_down = True
            raise
        self._rail_is_down = False
        # Nobody sees the invoice before this commit, so a crash here loses no payment.
        return await self._database.writing(
            invoices.add, hold.id, self._rail.name, bill.reference, bill.request, hold.expires_at
        )
