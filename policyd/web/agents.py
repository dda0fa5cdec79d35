"""L402, for programs: paying for a held message, and buying a stamp before writing."""

from pydantic import BaseModel, Field

from policyd.gate import pricing
from policyd.gate.facts import Envelope, Facts, Mail, Standing
from policyd.gateway import Gateway
from policyd.payments import codes, l402, settlement
from policyd.payments.counter import Counter
from policyd.payments.rail import RailError, Settlement
from policyd.store import invoices, mailboxes, stamps
from policyd.store.invoices import Invoice, Offer
from policyd.store.mailboxes import Mailbox
from policyd.web.clients import Throttle
from policyd.web.pay_page import PayPage, describe
from tollkit.addresses import Address
from tollkit.http import HttpError, Request, Response, json_response
from tollkit.units import HOUR

STAMP_INVOICE_SECONDS = HOUR

_NO_LIGHTNING = "Lightning payments cannot be taken just now"


class _Size(BaseModel):
    size: int = Field(0, ge=0)


class Agents:
    def __init__(
        self, gateway: Gateway, counter: Counter, page: PayPage, throttle: Throttle
    ) -> None:
        self._gateway = gateway
        self._secret = gateway.keyring.secret()
        self._lightning = counter.lightning
        self._page = page
        self._throttle = throttle

    async def message(self, request: Request, token: str) -> Response:
        await self._paid_invoice(request)
        found = await self._page.find(token, with_invoice=True)
        if found.state != "waiting":
            return json_response(describe(found), 410 if found.state == "expired" else 200)
        if found.invoice is None:
            return json_response(
                describe(found) | {"error": _NO_LIGHTNING}, 503, **{"Retry-After": "30"}
            )
        return self._challenge(found.invoice, describe(found))

    async def stamp(self, request: Request, address: str) -> Response:
        """A credential gives the same stamp until that is spent, and then a new challenge."""
        database, recipient = self._gateway.database, Address.parse_or_none(address)
        mailbox = await database.reading(mailboxes.find, recipient) if recipient else None
        if (
            recipient is None
            or mailbox is None
            or recipient.domain not in self._gateway.config.gateway.domains
        ):
            raise HttpError(404, "there is no such mailbox")
        offer = self._offer(recipient, mailbox, request.query(_Size).size)
        paid = await self._paid_invoice(request)
        if (
            paid
            and paid.code
            and paid.mailbox_id == mailbox.id
            and paid.size_class >= offer.size_class
        ):
            held = await database.reading(stamps.held_by, [codes.prepaid_account(paid.code)])
            if any(stamp.is_free(int(self._gateway.clock())) for stamp in held):
                return json_response(_describe_stamp(mailbox, paid.code))
        self._throttle.count(request)
        now = int(self._gateway.clock())
        try:
            if self._lightning is None:
                raise RailError
            invoice = await self._lightning.sell(
                offer, f"A stamp to {mailbox.address}", now, now + STAMP_INVOICE_SECONDS
            )
        except RailError:
            raise HttpError(503, _NO_LIGHTNING, {"Retry-After": "30"}) from None
        body = {
            "to": mailbox.address,
            "priceSats": offer.amount // 1000,
            "invoice": invoice.request,
        }
        return self._challenge(invoice, body)

    def _offer(self, recipient: Address, mailbox: Mailbox, size: int) -> Offer:
        rules = self._gateway.judge.rules
        if size > (limit := self._gateway.config.max_size_of(mailbox.route)):
            raise HttpError(400, f"size: a message has at most {limit} bytes")
        facts = Facts(
            rules, recipient, Mail(Envelope(None, size=size)), Standing(terms=mailbox.terms)
        )
        if not facts.terms.gated:
            raise HttpError(409, "this mailbox needs no stamp")
        toll = pricing.toll(facts)
        return Offer(
            "stamp", toll.sats * 1000, "msat", 1, None, mailbox.id, toll.size_class, codes.new()
        )

    async def _paid_invoice(self, request: Request) -> Invoice | None:
        """The invoice that the credential proves paid, settled without waiting for the node."""
        try:
            proven = l402.proven_hash(
                self._secret, request.header("Authorization"), self._gateway.clock()
            )
        except l402.CredentialError as error:
            raise HttpError(401, str(error), {"WWW-Authenticate": "L402"}) from None
        if proven is None or self._lightning is None:
            return None
        database, rail = self._gateway.database, self._lightning.rail.name
        invoice = await database.reading(invoices.find, rail, proven)
        if invoice and invoice.state != "paid":
            await database.writing(settlement.settle, rail, Settlement(proven, invoice.amount))
        return invoice

    def _challenge(self, invoice: Invoice, body: dict[str, object]) -> Response:
        header = l402.challenge(self._secret, invoice.reference, invoice.request)
        return json_response(body, 402, **{"WWW-Authenticate": header})


def _describe_stamp(mailbox: Mailbox, code: str) -> dict[str, object]:
    return {
        "to": mailbox.address,
        "stamp": code,
        "header": f"{codes.STAMP_FIELD}: {code}",
        "address": mailbox.address.replace("@", f"+{code}@"),
    }
