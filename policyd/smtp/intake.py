"""What the signer does with a message from the pipe command, which Postfix has already accepted.

The milter's endorsement is honoured. Mail without one is decided here, by the same rules.
"""

from dataclasses import replace

from pipe_transport.intake import Handover
from policyd.admission.arrival import (
    VERDICT_FIELD,
    Arrival,
    answered_by,
    client_of,
    is_automatic,
    recipient_of,
)
from policyd.admission.case import Case
from policyd.admission.fingerprint import fingerprint
from policyd.gate.facts import Content, Envelope, Mail
from policyd.gate.verdict import Reason
from policyd.gateway import Gateway
from policyd.smtp import replies
from policyd.store import logins
from tollkit.addresses import Address
from tollkit.message import Message

_UNWANTED = (Reason.DMARC_FAIL, Reason.SPF_FAIL, Reason.BLOCKED, Reason.HEADER_TOO_LONG)


class Intake:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def take(self, handover: Handover, message: Message) -> str:
        """The line for Postfix: an enhanced status code and a sentence."""
        recipient = self._gateway.resolved(recipient_of(handover.recipient))
        if recipient.domain not in self._gateway.config.gateway.domains:
            return "4.3.5 Postfix gave mailtoll mail for a domain that is not in gateway.domains"
        with self._gateway.journal.timing("intake"):
            case = self._endorsed(handover, recipient, message)
            return self._answer(case or self._decided(handover, recipient, message))

    def _endorsed(self, handover: Handover, recipient: Address, message: Message) -> Case | None:
        gateway = self._gateway
        its_print = fingerprint(message)
        word = gateway.endorser.read(message, handover.queue_id, recipient, its_print)
        if word is None:
            return None
        content = Content(
            message.author,
            word.author_proven,
            parents=answered_by(message),
            automatic=is_automatic(message),
        )
        mail = Mail(_envelope(handover, word.spf, word.size), content)
        cleaned = message.without(lambda field: field.is_named(VERDICT_FIELD))
        arrival = Arrival(handover.queue_id, mail, cleaned, its_print)
        with gateway.database.write() as tx:
            case = gateway.judge.as_endorsed(tx, recipient, arrival, word.reason)
            # While the message was in the queue, its mailbox or its postage may have gone.
            postage = {Reason.STAMP: case.stamps, Reason.WORK: case.work}.get(word.reason, True)
            if case.mailbox is None or not postage:
                return None
            gateway.gatekeeper.deliver(tx, case, arrival, will_be_retried=False)
        return case

    def _decided(self, handover: Handover, recipient: Address, message: Message) -> Case:
        gateway = self._gateway
        gateway.roll_call.ask_about(recipient)
        client = client_of(handover.client_address, handover.helo, handover.sender)
        arrival = gateway.examiner.examine(handover.queue_id, client, message, message.size)
        envelope = _envelope(handover, arrival.mail.envelope.spf, message.size)
        with gateway.database.write() as tx:
            if logins.includes(tx, handover.queue_id):
                envelope = replace(envelope, submitted=True)
            arrival = replace(arrival, mail=replace(arrival.mail, envelope=envelope))
            case = gateway.judge.by_message(tx, recipient, arrival)
            case = gateway.gatekeeper.record(tx, case, arrival)
            if case.mailbox and case.admitted:
                gateway.gatekeeper.deliver(tx, case, arrival, will_be_retried=False)
        gateway.journal.note("intake", handover.queue_id, case, arrival)
        return case

    def _answer(self, case: Case) -> str:
        reason, config = case.verdict.reason, self._gateway.config
        if case.admitted and case.mailbox:
            return f"2.0.0 Taken ({reason})"
        if case.admitted and reason is not Reason.SUBMISSION:
            return f"4.3.5 {case.recipient} is exempt, but is neither a mailbox nor a Postfix alias"
        if case.charged and case.hold and case.hold.noticed:
            return "2.0.0 Held until paid; the sender has the link"
        if reason in _UNWANTED and not case.facts.envelope.proven_sender:
            return f"2.0.0 Discarded ({reason}), since a bounce would go to an unproven address"
        # With no notice, the mail stays in Postfix's queue, whose bounce will carry the link.
        reply = replies.toll(config, case).as_temporary() if case.charged else None
        reply = reply or replies.objection(config, case) or replies.NO_MAILBOX
        return f"{reply.status} {reply.text}"


def _envelope(handover: Handover, spf: str | None, size: int) -> Envelope:
    return Envelope(
        Address.parse_or_none(handover.sender),
        spf,
        size,
        client=client_of(handover.client_address, "", "").ip if handover.client_address else None,
        submitted=bool(handover.sasl_username),
        accepted=True,
        alias=recipient_of(handover.original_recipient),
    )
