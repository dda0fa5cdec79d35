"""The policy service: what can be settled from the envelope, at RCPT and END-OF-MESSAGE.

Postfix repeats a request if it loses the connection, so every answer here is safe to repeat.
"""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass, field, replace

from policyd.admission.arrival import client_of, recipient_of
from policyd.admission.case import Case
from policyd.auth import spf
from policyd.auth.spf import Client
from policyd.gate.facts import Envelope, Mail
from policyd.gate.verdict import Action, Reason
from policyd.gateway import Gateway
from policyd.passes import replies as learning
from policyd.smtp import replies
from policyd.smtp.policy_protocol import BadRequestError, Request
from policyd.smtp.replies import Reply
from policyd.smtp.splitting import Seating
from policyd.store import stamps
from policyd.store.database import Tx
from tollkit.addresses import Address

REMEMBERED_TRANSACTIONS = 5000


@dataclass
class _Transaction:
    """Postfix names no recipient at END-OF-MESSAGE if there were several, so they are kept."""

    client: Client
    envelope: Envelope
    queue_id: str = ""
    recipients: list[Address] = field(default_factory=list)
    seating: Seating = field(default_factory=Seating)


class PolicyService:
    def __init__(self, gateway: Gateway) -> None:
        self.adopt(gateway)
        # Not by connection: Postfix may reconnect in the middle of a transaction.
        self._transactions: OrderedDict[tuple[str, ...], _Transaction] = OrderedDict()

    def adopt(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._config = gateway.config
        self._database = gateway.database

    async def answer(self, request: Request) -> Reply | None:
        """None means DUNNO."""
        state, recipient = request.get("protocol_state"), request.get("recipient")
        if state is None:
            raise BadRequestError("protocol_state is missing")
        if state == "RCPT" and not recipient:
            raise BadRequestError("recipient is missing")
        if login := request.get("sasl_username"):
            if state == "RCPT" and recipient:
                await asyncio.to_thread(self._learn, login, request.get("sender", ""), recipient)
            return None
        stage = {"RCPT": self._at_rcpt, "END-OF-MESSAGE": self._at_end}.get(state)
        if stage is None:
            return None
        transaction = self._transaction(request)
        recipients = [recipient_of(recipient)] if recipient else transaction.recipients
        with self._gateway.journal.timing("policy"):
            return await asyncio.to_thread(stage, transaction, recipients)

    def _at_rcpt(self, transaction: _Transaction, recipients: list[Address]) -> Reply | None:
        [recipient] = recipients
        sure = True
        if recipient.domain in self._config.gateway.domains:
            case = self._settle(transaction, recipient)
            if reply := self._objection("rcpt", transaction, case):
                return reply
            sure = case.admitted
        if not transaction.seating.seat(self._database, transaction.envelope, recipient, sure=sure):
            return replies.SEPARATELY
        if recipient not in transaction.recipients:
            transaction.recipients.append(recipient)
        return None

    def _at_end(self, transaction: _Transaction, recipients: list[Address]) -> Reply | None:
        shared = len(transaction.recipients) > 1 or len(recipients) > 1
        if shared and self._config.gate.charge_at == "message":
            return None  # the milter can tell several recipients apart
        claimants = []
        for recipient in recipients:
            if recipient.domain not in self._config.gateway.domains:
                continue
            case = self._settle(transaction, recipient, claiming=True)
            claimants.append(case.claimant(transaction.queue_id))
            if reply := self._objection("end-of-message", transaction, case):
                if shared:
                    with self._database.write() as tx:
                        stamps.unclaim(tx, claimants)
                # RCPT will sort the recipients out on the retry. Only the size is news to all.
                for_all = not shared or case.verdict.reason is Reason.TOO_LARGE
                return reply if for_all else reply.as_temporary()
        return None

    def _settle(
        self, transaction: _Transaction, recipient: Address, *, claiming: bool = False
    ) -> Case:
        def judge(tx: Tx) -> Case:
            mail = Mail(transaction.envelope)
            return self._gateway.judge.by_envelope(tx, recipient, mail, transaction.queue_id)

        self._gateway.roll_call.ask_about(recipient)
        with self._database.read() as tx:
            case = judge(tx)
        if self._turns_on_spf(case):
            result = spf.check(transaction.client, self._gateway.resolver.for_one_message()).result
            transaction.envelope = replace(transaction.envelope, spf=result)
            with self._database.read() as tx:
                case = judge(tx)
        if case.leaves_a_record or (claiming and case.uses_stamp):
            # Judged again under the write lock, since another process may have come first.
            with self._database.write() as tx:
                case = self._gateway.gatekeeper.record(tx, judge(tx))
                if claiming and case.uses_stamp:
                    stamps.claim(tx, case.stamps, case.claimant(transaction.queue_id))
        return case

    def _turns_on_spf(self, case: Case) -> bool:
        """In a flood of strangers' mail, the milter's lookup is enough."""
        standing = case.facts.standing
        if case.facts.envelope.spf or not standing.has_mailbox:
            return False
        known = bool(standing.listing or standing.written_to)
        return case.facts.is_last_word or (known and case.verdict.action is Action.NEED_MESSAGE)

    def _objection(self, stage: str, transaction: _Transaction, case: Case) -> Reply | None:
        """Only an objection is noted. Whatever passes here gets its verdict at a later stage."""
        reply = replies.objection(self._config, case)
        observed = case.verdict.reason is Reason.OBSERVED and case.facts.is_last_word
        if reply or (observed and stage == "rcpt"):
            self._gateway.journal.note(stage, transaction.queue_id, case)
        return reply

    def _learn(self, login: str, sender: str, recipient: str) -> None:
        learning.learn(
            self._database, self._config.passes, login, sender, [recipient_of(recipient)]
        )

    def _transaction(self, request: Request) -> _Transaction:
        size = request.get("size") or "0"
        if not (size.isascii() and size.isdigit() and len(size) <= 18):
            raise BadRequestError("size is not a number")
        key = tuple(request.get(name, "") for name in ("instance", "client_address", "sender"))
        transaction = self._transactions.get(key) or _new_transaction(request)
        if request.get("instance"):
            self._transactions[key] = transaction
        if len(self._transactions) > REMEMBERED_TRANSACTIONS:
            self._transactions.popitem(last=False)
        transaction.queue_id = request.get("queue_id", "")
        transaction.envelope = replace(transaction.envelope, size=int(size))
        return transaction


def _new_transaction(request: Request) -> _Transaction:
    address, sender = request.get("client_address") or "unknown", request.get("sender", "")
    client = client_of(address, request.get("helo_name", ""), sender)
    return _Transaction(client, Envelope(Address.parse_or_none(sender), client=client.ip))
