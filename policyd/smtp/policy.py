"""The policy service: what can be settled from the envelope, at RCPT and END-OF-MESSAGE.

Postfix repeats a request if it loses the connection, so every answer here is safe to repeat.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from policyd.admission.arrival import client_of, recipient_of
from policyd.admission.case import Case
from policyd.auth import spf
from policyd.auth.spf import Client
from policyd.gate.facts import Envelope, Mail
from policyd.gate.verdict import Action, Reason
from policyd.gateway import Gateway
from policyd.passes import replies as learning
from policyd.smtp import replies
from policyd.smtp.means import Hurry, Means
from policyd.smtp.policy_protocol import BadRequestError, Request, WouldWaitError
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
        self._transactions: OrderedDict[tuple[str | None, ...], _Transaction] = OrderedDict()

    def adopt(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._config = gateway.config
        self._database = gateway.database

    async def answer(self, request: Request) -> Reply | None:
        """None means DUNNO."""
        with self._gateway.journal.timing("policy"):
            return await asyncio.to_thread(self._job(request), Means(self._gateway))

    def answer_at_once(self, request: Request) -> Reply | None:
        """Raises WouldWaitError, with nothing changed, if that takes DNS, a write or a network."""
        if self._database.backend.is_shared:
            raise WouldWaitError
        start, job = time.perf_counter(), self._job(request)
        reply = self._database.glance(lambda tx: job(Hurry(self._gateway, tx)))
        self._gateway.journal.took("policy", time.perf_counter() - start)
        return reply

    def _job(self, request: Request) -> Callable[[Means], Reply | None]:
        state, recipient = request.get("protocol_state"), request.get("recipient")
        if state is None:
            raise BadRequestError("protocol_state is missing")
        if state == "RCPT" and not recipient:
            raise BadRequestError("recipient is missing")
        if request.get("sasl_username") or state not in ("RCPT", "END-OF-MESSAGE"):
            return partial(self._learn, request) if state == "RCPT" else lambda _: None
        transaction = self._transaction(request)
        recipients = [recipient_of(recipient)] if recipient else transaction.recipients
        return partial(self._at_rcpt if state == "RCPT" else self._at_end, transaction, recipients)

    def _at_rcpt(
        self, transaction: _Transaction, recipients: list[Address], means: Means
    ) -> Reply | None:
        [recipient] = recipients
        sure = True
        if recipient.domain in self._config.gateway.domains:
            case = self._settle(means, transaction, recipient)
            if reply := self._objection("rcpt", transaction, case):
                return reply
            sure = case.admitted
        if not transaction.seating.seat(means, transaction.envelope, recipient, sure=sure):
            return replies.SEPARATELY
        if recipient not in transaction.recipients:
            transaction.recipients.append(recipient)
        return None

    def _at_end(
        self, transaction: _Transaction, recipients: list[Address], means: Means
    ) -> Reply | None:
        shared = len(transaction.recipients) > 1 or len(recipients) > 1
        if shared and self._config.gate.charge_at == "message":
            return None  # the milter can tell several recipients apart
        if shared:
            means.be_patient()  # what is done for one recipient must not be done again
        claimants = []
        for recipient in recipients:
            if recipient.domain not in self._config.gateway.domains:
                continue
            case = self._settle(means, transaction, recipient, claiming=True)
            claimants.append(case.claimant(transaction.queue_id))
            if reply := self._objection("end-of-message", transaction, case):
                if shared:
                    with means.write() as tx:
                        stamps.unclaim(tx, claimants)
                # RCPT will sort the recipients out on the retry. Only the size is news to all.
                for_all = not shared or case.verdict.reason is Reason.TOO_LARGE
                return reply if for_all else reply.as_temporary()
        return None

    def _settle(
        self, means: Means, transaction: _Transaction, recipient: Address, *, claiming: bool = False
    ) -> Case:
        def judge(tx: Tx) -> Case:
            mail = Mail(transaction.envelope)
            return self._gateway.judge.by_envelope(tx, recipient, mail, transaction.queue_id)

        means.call_the_roll(recipient)
        case = means.read(judge)
        if self._turns_on_spf(case):
            result = means.check_spf(transaction.client)
            transaction.envelope = replace(transaction.envelope, spf=result)
            case = means.read(judge)
        if (case.leaves_a_record and not means.renews_later(case)) or (
            claiming and case.uses_stamp
        ):
            # Judged again under the write lock, since another process may have come first.
            with means.write() as tx:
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

    def _learn(self, request: Request, means: Means) -> None:
        means.be_patient()
        login, sender = request["sasl_username"], request.get("sender", "")
        recipient = recipient_of(request["recipient"])
        learning.learn(self._database, self._config.passes, login, sender, [recipient])

    def _transaction(self, request: Request) -> _Transaction:
        size = request.get("size") or "0"
        if not (size.isascii() and size.isdigit() and len(size) <= 18):
            raise BadRequestError("size is not a number")
        key = request.get("instance"), request.get("client_address"), request.get("sender")
        transaction = self._transactions.get(key) or self._begin(request, int(size))
        if request.get("instance"):
            self._transactions[key] = transaction
        if len(self._transactions) > REMEMBERED_TRANSACTIONS:
            self._transactions.popitem(last=False)
        transaction.queue_id = request.get("queue_id", "")
        if transaction.envelope.size != int(size):
            transaction.envelope = replace(transaction.envelope, size=int(size))
        return transaction

    def _begin(self, request: Request, size: int) -> _Transaction:
        address, sender = request.get("client_address") or "unknown", request.get("sender", "")
        client = client_of(address, request.get("helo_name", ""), sender)
        known = spf.recall(client, self._gateway.resolver.conclusions)
        envelope = Envelope(
            Address.parse_or_none(sender), known.result if known else None, size, client.ip
        )
        return _Transaction(client, envelope)
