"""Cards: one message costs less than a card can be charged, so a card buys a book of stamps."""

import asyncio
import math
from typing import TYPE_CHECKING

from policyd.config import Config
from policyd.payments import codes
from policyd.payments.teller import POLL_SECONDS, Teller
from policyd.store import invoices, payments, stamps
from policyd.store.database import Database, Tx
from policyd.store.holds import Hold
from policyd.store.invoices import Invoice, Offer
from policyd.store.payments import Payment
from tollkit.daemon import Clock, repeat, together
from tollkit.units import DAY, HOUR

if TYPE_CHECKING:
    from policyd.payments.stripe import Stripe

SESSION_SECONDS = HOUR
LOOK_UP_SECONDS = 15
DISPUTE_WINDOW = 180 * DAY


def book_for(config: Config, hold: Hold) -> Offer:
    """As many books as this message needs, which is nearly always one."""
    settings = config.stripe
    books = math.ceil(hold.book_stamps / settings.book_stamps)
    amount, count = books * settings.book_price, books * settings.book_stamps
    return Offer("book", amount, settings.currency, count, hold.id, code=codes.new())


class CardDesk:
    def __init__(self, config: Config, database: Database, rail: "Stripe", clock: Clock) -> None:
        self.rail = rail
        self.teller = Teller(database, rail, LOOK_UP_SECONDS)
        self._config = config
        self._database = database
        self._clock = clock

    async def run(self, wake: asyncio.Event) -> None:
        await together(
            self.teller.run(wake),
            repeat("refunding wrong amounts", self.refund_mistakes, 5 * POLL_SECONDS),
            repeat("looking for refunds and disputes", self._review_books, DAY),
        )

    async def open_checkout(self, hold: Hold) -> Invoice:
        """Never shared between visitors, since it shows the book's code."""
        offer = book_for(self._config, hold)
        assert offer.code
        expires_at = int(self._clock()) + SESSION_SECONDS
        bill = await self.rail.issue(
            offer.amount,
            title=f"{offer.stamps} email stamps for {self._config.gateway.domains[0]}",
            text=f"Your book's code is {codes.display(offer.code)}. Keep it to use the rest.",
            back=self._config.pay_link(hold.token),
            onward=self._config.book_link(offer.code),
            expires_at=expires_at,
        )
        return await self._database.writing(
            invoices.add, offer, self.rail.name, bill.reference, bill.request, expires_at
        )

    async def hear_of(self, name: str) -> None:
        """A webhook says only where to look, so repeats and their order make no difference."""
        payment = await self._database.reading(payments.named, name)
        session = payment.reference if payment else name
        if session.startswith("pi_"):  # a refund that has overtaken its payment
            session = await self.rail.session_of(session) or ""
        if invoice := await self._database.reading(invoices.find, self.rail.name, session):
            await self.teller.check(invoice)

    async def refund(self, payment: Payment, amount: int) -> None:
        once = f"refund {payment.reference} {payment.refunded} {amount}"
        await self.rail.refund(payment.charge or "", amount, once)
        await self.hear_of(payment.reference)

    async def refund_mistakes(self) -> None:
        for payment in await self._database.reading(payments.with_problems):
            if payment.rail == self.rail.name and payment.kept:
                await self.refund(payment, payment.kept)

    async def _review_books(self) -> None:
        """In case the webhook of a refund or dispute never came."""

        def with_stamps_left(tx: Tx) -> list[Payment]:
            counts = stamps.counts(tx)
            recent = (
                it
                for it in payments.since(tx, tx.now - DISPUTE_WINDOW)
                if it.rail == self.rail.name
            )
            return [it for it in recent if it.disputed or "held" in counts.get(it.id, ())]

        for payment in await self._database.reading(with_stamps_left):
            await self.hear_of(payment.reference)
