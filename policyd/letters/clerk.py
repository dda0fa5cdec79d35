"""Sends the queued letters. Each goes at least once: only a crash in mid-send repeats one."""

import asyncio
from dataclasses import dataclass
from typing import NoReturn

from twisted.logger import Logger

from policyd.config import Config
from policyd.letters import relay
from policyd.letters.compose import Composer
from policyd.payments.cashier import Cashier
from policyd.store import deliveries, holds, ledger, letters, mailboxes, parcels
from policyd.store.database import Database, Tx
from policyd.store.holds import Hold
from policyd.store.letters import Letter
from policyd.store.mailboxes import Mailbox
from policyd.store.parcels import Parcel
from tollkit.daemon import repeat, report
from tollkit.units import HOUR, MINUTE

POLL_SECONDS = 2
LEASE_SECONDS = MINUTE
FIRST_RETRY_SECONDS = 2
MAX_ATTEMPTS = 130  # about five days
OVER_LIMIT_SECONDS = 10 * MINUTE

log = Logger()


@dataclass(frozen=True)
class _Draft:
    letter: Letter
    parcel: Parcel
    mailbox: Mailbox
    now: int
    hold: Hold | None  # for a notice
    facts: dict[str, object]


class Clerk:
    def __init__(
        self, config: Config, database: Database, composer: Composer, cashier: Cashier
    ) -> None:
        self._config = config
        self._database = database
        self._composer = composer
        self._cashier = cashier

    async def run(self, wake: asyncio.Event) -> NoReturn:
        await repeat("sending letters", self.send_due, POLL_SECONDS, wake)

    async def send_due(self) -> None:
        while await self._database.reading(letters.next_due):
            if draft := await self._database.writing(self._take_next):
                await self._attempt(draft)

    def _take_next(self, tx: Tx) -> _Draft | None:
        letter = letters.next_due(tx)
        if letter is None:
            return None
        hold = holds.of_parcel(tx, letter.parcel_id) if letter.kind == "notice" else None
        if hold and hold.state != "open":
            letters.drop(tx, letter)
            return None
        if letters.sent_this_hour(tx, letter.address) >= self._config.letters.per_hour:
            letters.postpone(tx, letter, OVER_LIMIT_SECONDS, attempted=False)
            return None
        letters.postpone(tx, letter, LEASE_SECONDS, attempted=True)
        if hold and (hold.expires_at <= tx.now or letter.created_at <= tx.now - MINUTE):
            # The time to pay starts when the sender can know of the hold.
            hold = holds.keep_until(tx, hold, tx.now + self._config.gate.hold_expiry)
        parcel = parcels.get(tx, letter.parcel_id)
        mailbox = mailboxes.get(tx, parcel.mailbox_id)
        facts = self._notice_facts(hold) if hold else _outcome_facts(tx, parcel, mailbox)
        return _Draft(letter, parcel, mailbox, tx.now, hold, facts)

    def _notice_facts(self, hold: Hold) -> dict[str, object]:
        return {
            "price": hold.price_sats,
            "link": self._config.pay_link(hold.token),
            "expires_at": hold.expires_at,
            "reply": hold.reply,
            "work_bits": hold.work_bits,
        }

    async def _attempt(self, draft: _Draft) -> None:
        letter = draft.letter
        try:
            invoice = await self._cashier.invoice_for(draft.hold) if draft.hold else None
            await asyncio.to_thread(self._send, draft, invoice.request if invoice else None)
        except Exception as error:
            report(f"sending a {letter.kind} to <{letter.address}>", error)
            await self._database.writing(_try_later, letter)
        else:
            await self._database.writing(letters.mark_sent, letter)
            log.info("sent a {kind} to <{address}>", kind=letter.kind, address=letter.address)

    def _send(self, draft: _Draft, invoice: str | None) -> None:
        facts = draft.facts | {"invoice": invoice}
        message = self._composer.compose(
            draft.letter, draft.parcel, draft.mailbox.address, draft.now, facts
        )
        relay.submit(
            self._config.letters.relay, self._config.gateway.hostname, draft.letter.address, message
        )


def _outcome_facts(tx: Tx, parcel: Parcel, mailbox: Mailbox) -> dict[str, object]:
    payment = ledger.payment_for(tx, parcel.id)
    delivery = deliveries.find(tx, parcel.id)
    return {
        "paid": str(payment) if payment else None,
        "was_paid": delivery is not None and delivery.reason == "stamp",
        "finished_at": delivery.finished_at if delivery else None,
        "mailbox_closed": mailbox.removed_at is not None,
    }


def _try_later(tx: Tx, letter: Letter) -> None:
    """Even a 5xx is tried again: from our own relay, it is most likely our own mistake."""
    if letter.attempts + 1 >= MAX_ATTEMPTS:
        letters.drop(tx, letter)
        log.error("gave up on a {kind} to <{address}>", kind=letter.kind, address=letter.address)
    else:
        pause = min(FIRST_RETRY_SECONDS * 2**letter.attempts, HOUR)
        letters.postpone(tx, letter, pause, attempted=True)
