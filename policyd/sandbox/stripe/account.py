"""The account's checkout sessions and what becomes of them, kept in one file."""

import json
import secrets
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tollkit.daemon import Clock
from tollkit.files import PRIVATE, write_durably
from tollkit.units import DAY, MINUTE

LEAST_AMOUNT = 50

Json = dict[str, Any]


class ApiError(Exception):
    def __init__(self, status: int, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code


@dataclass
class Session:
    id: str
    amount: int
    currency: str
    title: str
    text: str
    success_url: str
    cancel_url: str
    expires_at: int
    status: str = "open"
    intent_status: str | None = None
    refunded: int = 0
    dispute: str | None = None

    @property
    def intent(self) -> str:
        return self.id.replace("cs_test_", "pi_")

    def as_json(self, base_url: str, *, expand: bool = False) -> Json:
        intent = {"id": self.intent, "object": "payment_intent", "status": self.intent_status}
        intent_json = intent | {"latest_charge": self.charge_json()} if expand else self.intent
        return {
            "id": self.id,
            "object": "checkout.session",
            "mode": "payment",
            "status": self.status,
            "payment_status": "paid" if self.intent_status == "succeeded" else "unpaid",
            "amount_total": self.amount,
            "currency": self.currency,
            "expires_at": self.expires_at,
            "url": f"{base_url}/c/pay/{self.id}" if self.status == "open" else None,
            "payment_intent": intent_json if self.intent_status else None,
        }

    def charge_json(self) -> Json:
        money = {"amount": self.amount, "amount_refunded": self.refunded}
        return self._about("ch", "charge") | money | {"disputed": self.dispute is not None}

    def dispute_json(self) -> Json:
        return self._about("dp", "dispute") | {"status": self.dispute}

    def _about(self, prefix: str, kind: str) -> Json:
        return {
            "id": self.id.replace("cs_test", prefix),
            "object": kind,
            "payment_intent": self.intent,
        }


class Account:
    def __init__(self, file: Path, clock: Clock) -> None:
        self._file = file
        self._clock = clock
        saved = json.loads(file.read_text()) if file.exists() else []
        self._sessions = {each["id"]: Session(**each) for each in saved}

    def save(self) -> None:
        text = json.dumps([asdict(session) for session in self._sessions.values()])
        write_durably(self._file, text.encode(), PRIVATE)

    def create(self, form: dict[str, str]) -> Session:
        if any(name.startswith("payment_method_types") for name in form):
            raise ApiError(
                400, "Use allowed_payment_method_types", "payment_method_types_no_longer_supported"
            )
        price, now = "line_items[0][price_data]", int(self._clock())
        try:
            session = Session(
                id=f"cs_test_{secrets.token_hex(16)}",
                amount=int(form[f"{price}[unit_amount]"]) * int(form["line_items[0][quantity]"]),
                currency=form[f"{price}[currency]"],
                title=form[f"{price}[product_data][name]"],
                text=form.get(f"{price}[product_data][description]", ""),
                success_url=form["success_url"],
                cancel_url=form.get("cancel_url", ""),
                expires_at=int(form.get("expires_at", now + DAY)),
            )
        except (KeyError, ValueError) as error:
            raise ApiError(400, f"Missing or invalid param: {error}", "parameter_missing") from None
        if session.amount < LEAST_AMOUNT:
            raise ApiError(400, "The amount is below the minimum", "amount_too_small")
        if not now + 30 * MINUTE <= session.expires_at <= now + DAY:
            raise ApiError(400, "expires_at must be 30 minutes to 24 hours from now")
        self._sessions[session.id] = session
        return session

    def find(self, name: str) -> Session:
        """By its id, or by that of its PaymentIntent."""
        session = self._sessions.get(name.replace("pi_", "cs_test_"))
        if session is None:
            raise ApiError(404, f"No such object: {name}", "resource_missing")
        if session.status == "open" and session.expires_at <= self._clock():
            session.status = "expired"
        return session

    def close(self, session: Session, status: str, intent_status: str | None) -> None:
        if session.status != "open":
            raise ApiError(400, f"The session is {session.status}, not open")
        session.status, session.intent_status = status, intent_status

    def refund(self, session: Session, amount: int | None) -> None:
        left = session.amount - session.refunded if session.intent_status == "succeeded" else 0
        if session.dispute == "needs_response":
            raise ApiError(400, "The charge is disputed", "charge_disputed")
        if not 0 < (amount or left) <= left:
            raise ApiError(400, "The refund is greater than what remains of the charge")
        session.refunded += amount or left
