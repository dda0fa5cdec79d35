"""The policy service: what can be settled from the envelope, at RCPT and END-OF-MESSAGE.

Postfix repeats a request if it loses the connection, so every answer here is safe to repeat.
"""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass, field

from policyd.admission.arrival import client_of, recipient_of
from policyd.admission.gatekeeper import Case, Gatekeeper
from policyd.auth import spf
from policyd.auth.resolver import Resolver
from policyd.config import Config
from policyd.gate.decision import exempt
from policyd.gate.facts import Envelope, Mail
from policyd.gate.verdict import Action, Reason
from policyd.smtp import replies, splitting
from policyd.smtp.policy_protocol import BadRequestError, Request
from policyd.smtp.replies import Reply
from policyd.store import ledger
from policyd.store.database import Database, Tx
from tollkit.addresses import Address

REMEMBERED_TRANSACTIONS = 5000


@dataclass
class _Transaction:
    """Postfix names no recipient at END-OF-MESSAGE if there were several, so they are kept."""

    recipients: list[Address] = field(default_factory=list)
    seating: splitting.Seating = field(default_factory=splitting.Seating)
    spf: str | None = None


class PolicyService:
    def __init__(
        self, config: Config, database: Database, gatekeeper: Gatekeeper, resolver: Resolver
    ) -> None:
        self._config = config
        self._database = database
        self._gatekeeper = gatekeeper
        self._resolver = resolver
        # Not by connection: Postfix may reconnect in the middle of a transaction.
        self._transactions: OrderedDict[tuple[str, ...], _Transaction] = OrderedDict()

    async def answer(self, request: Request) -> Reply | None:
        """None means DUNNO."""
        match request.get("protocol_state"):
            case "RCPT":
                stage = self._at_rcpt
            case "END-OF-MESSAGE":
                stage = self._at_end
            case None:
                raise BadRequestError("protocol_state is missing")
            case _:
                return None
        if request.get("sasl_username"):
            return None
        return await asyncio.to_thread(stage, request, self._transaction(request))

    def _at_rcpt(self, request: Request, transaction: _Transaction) -> Reply | None:
        if not request.get("recipient"):
            raise BadRequestError("recipient is missing")
        recipient = recipient_of(request["recipient"])
        if recipient.domain not in self._gatekeeper.rules.domains:
            # Never held back. If it shares a transaction with unpaid mail, the milter sees to it.
            transaction.seating.sure.add(str(recipient))
            return None
        [case] = self._settle(request, transaction, [recipient], final=False)
        reply = replies.objection(self._config, case)
        if reply is None and self._config.gate.charge_at == "message":
            envelope, seating = case.mail.envelope, transaction.seating
            if not splitting.seat(self._database, seating, envelope, recipient, sure=case.admitted):
                reply = replies.SEPARATELY
        if case.verdict.action is not Action.NEED_MESSAGE:
            case.log("rcpt", request.get("queue_id", ""))
        if reply is None and recipient not in transaction.recipients:
            transaction.recipients.append(recipient)
        return reply

    def _at_end(self, request: Request, transaction: _Transaction) -> Reply | None:
        only = request.get("recipient")
        recipients = [recipient_of(only)] if only else transaction.recipients
        envelope = _envelope(request, transaction)
        gated = [each for each in recipients if not exempt(self._gatekeeper.rules, each, envelope)]
        if not gated:
            return None
        for case in self._settle(request, transaction, gated, final=True):
            if reply := replies.objection(self._config, case):
                if not only and self._config.gate.charge_at == "message":
                    return None  # the milter can tell several recipients apart
                case.log("end of message", request.get("queue_id", ""))
                # RCPT will sort the recipients out on the retry. Only the size is news to all.
                return (
                    reply
                    if only or case.verdict.reason is Reason.TOO_LARGE
                    else reply.as_temporary()
                )
        return None

    def _settle(
        self, request: Request, transaction: _Transaction, recipients: list[Address], *, final: bool
    ) -> list[Case]:
        queue_id = request.get("queue_id", "")

        def judge(tx: Tx) -> list[Case]:
            mail = Mail(_envelope(request, transaction))
            return [self._gatekeeper.judge(tx, each, mail, queue_id) for each in recipients]

        with self._database.read() as tx:
            cases = judge(tx)
        if transaction.spf is None and any(map(self._turns_on_spf, cases)):
            transaction.spf = self._check_spf(request)
            with self._database.read() as tx:
                cases = judge(tx)
        if not any(case.charged or (final and _uses_stamp(case)) for case in cases):
            return cases
        with self._database.write() as tx:
            cases = [self._gatekeeper.hold(tx, it) if it.charged else it for it in judge(tx)]
            if final and all(case.admitted for case in cases):
                for case in filter(_uses_stamp, cases):
                    assert case.stamp
                    ledger.claim(tx, case.stamp, queue_id)
        return cases

    def _turns_on_spf(self, case: Case) -> bool:
        """In a flood of strangers' mail, the milter's lookup is enough."""
        if not case.standing.has_mailbox or case.verdict.reason is Reason.TOO_LARGE:
            return False
        return self._config.gate.charge_at == "rcpt" or bool(case.standing.whitelist)

    def _check_spf(self, request: Request) -> str:
        client = client_of(
            request.get("client_address") or "unknown",
            request.get("helo_name", ""),
            request.get("sender", ""),
        )
        return spf.check(client, self._resolver.for_one_message()).result

    def _transaction(self, request: Request) -> _Transaction:
        if not request.get("instance"):
            return _Transaction()
        key = tuple(request.get(name, "") for name in ("instance", "client_address", "sender"))
        transaction = self._transactions.setdefault(key, _Transaction())
        if len(self._transactions) > REMEMBERED_TRANSACTIONS:
            self._transactions.popitem(last=False)
        return transaction


def _envelope(request: Request, transaction: _Transaction) -> Envelope:
    size = request.get("size") or "0"
    if not (size.isascii() and size.isdigit() and len(size) <= 20):
        raise BadRequestError("size is not a number")
    return Envelope(Address.parse_or_none(request.get("sender", "")), transaction.spf, int(size))


def _uses_stamp(case: Case) -> bool:
    return case.verdict.reason is Reason.STAMP
