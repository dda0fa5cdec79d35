"""Turns payments into plans. One that buys nothing is left in the ledger, with its problem."""

import json
from collections.abc import Sequence

from pydantic import ValidationError

from policyd.gateway import Gateway
from policyd.nostr import features
from policyd.nostr.payload import NOTE_VERSION, Payload
from policyd.nostr.vault import Vault
from policyd.payments.rail import Offered, OfferingRail, Settlement
from policyd.store import payments, plans
from policyd.store.database import Tx
from policyd.store.payments import Proceeds
from policyd.store.plans import Order
from tollkit.money import describe_amount
from tollkit.validation import first_error

DESCRIPTION = "Mail-To-Nostr Feature Purchase"
MAX_NOTE = 32_768


class Sales:
    def __init__(self, gateway: Gateway, vault: Vault) -> None:
        self._gateway = gateway
        self._vault = vault
        self.offer: Offered | None = None

    async def fulfil_orders(self) -> None:
        for order in await self._gateway.database.reading(plans.paid_orders):
            await self._gateway.database.writing(_fulfil, order.reference)

    async def watch_the_offer(self, rail: OfferingRail) -> None:
        offer = self.offer = await rail.offer(DESCRIPTION)
        database = self._gateway.database
        # The ledger may have forgotten an older one, which would then be taken again.
        since = int(self._gateway.clock()) - self._gateway.config.retention.ledger + 1
        async with rail.subscribe() as settlements:
            for each in await database.reading(
                _unrecorded, rail.name, await rail.paid_to(offer, since)
            ):
                await database.writing(self.take, rail.name, each)
            async for each in settlements:
                if each.offer == offer.id:
                    await database.writing(self.take, rail.name, each)

    def take(self, tx: Tx, rail: str, paid: Settlement) -> None:
        """A payment to the offer. Safe to repeat."""
        if payments.find(tx, rail, paid.reference):
            return
        try:
            wanted, problem = self._read_note(paid), None
        except ValueError as error:
            wanted, problem = None, str(error)
        proceeds = Proceeds(
            rail, paid.reference, paid.method, paid.amount, paid.unit, "", 0, problem=problem
        )
        payments.record(tx, proceeds)
        plan = wanted and self._vault.add_plan(tx, wanted, 0, self._gateway.clock())
        order = {"reference": paid.reference, "rail": rail, "sats": paid.amount // 1000}
        plans.add_order(tx, kind="purchase", plan_id=plan and plan.id, **order)
        _fulfil(tx, paid.reference)

    def _read_note(self, paid: Settlement) -> Payload:
        if not paid.note:
            raise ValueError("the payer note is missing")
        try:
            note = json.loads(paid.note[:MAX_NOTE])
        except (ValueError, RecursionError):
            raise ValueError("the payer note is not JSON, or was cut short") from None
        if not isinstance(note, dict) or note.get("v") != NOTE_VERSION:
            raise ValueError(f"the payer note's version is not {NOTE_VERSION}")
        try:
            wanted = Payload.model_validate(note)
        except ValidationError as error:
            raise ValueError(f"the payer note is wrong: {first_error(error)}") from None
        price = 1000 * features.price_of(wanted.pf, features.prices(self._gateway.config.nostr))
        if paid.amount < price:
            raise ValueError(f"the amount is too low: {describe_amount(price, 'msat')} was due")
        return wanted


def _unrecorded(tx: Tx, rail: str, paid: Sequence[Settlement]) -> list[Settlement]:
    return [each for each in paid if not payments.find(tx, rail, each.reference)]


def _fulfil(tx: Tx, reference: str) -> None:
    order = plans.find_order(tx, reference)
    if order and order.state == "pending":
        plans.end_order(tx, reference, _start_or_extend(tx, order))


def _start_or_extend(tx: Tx, order: Order) -> str | None:
    """Returns the problem, if there is one."""
    payment, plan = payments.find(tx, order.rail, order.reference), plans.find(tx, order.plan_id)
    assert payment
    if payment.problem:
        return payment.problem
    if plan is None:
        payments.set_problem(tx, payment, problem := "its plan has been removed", problem)
        return problem
    if order.kind == "renewal":
        plans.change(tx, plan, expires_at=plan.expires_at + features.LIFETIME)
    else:
        expires_at = tx.now + features.LIFETIME
        plans.change(tx, plan, state="bound", payment_id=payment.id, expires_at=expires_at)
    return None
