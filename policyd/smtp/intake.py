"""What the signer does with a message from the pipe command, which Postfix has already accepted.

The milter's endorsement is honoured. Mail without one is decided here, by the same rules.
"""

from dataclasses import replace

from pipe_transport.intake import Handover
from policyd.admission.arrival import (
    VERDICT_FIELD,
    Arrival,
    Examiner,
    client_of,
    fingerprint,
    is_automatic,
    recipient_of,
)
from policyd.admission.endorsement import Endorser
from policyd.admission.gatekeeper import Case, Gatekeeper
from policyd.config import Config
from policyd.gate.decision import ROLES
from policyd.gate.facts import Content, Envelope, Mail
from policyd.gate.verdict import Reason, admit, refuse
from policyd.smtp import replies
from policyd.store.database import Database, Tx
from tollkit.addresses import Address
from tollkit.message import Message


class Intake:
    def __init__(
        self,
        config: Config,
        database: Database,
        gatekeeper: Gatekeeper,
        examiner: Examiner,
        endorser: Endorser,
    ) -> None:
        self._config = config
        self._database = database
        self._gatekeeper = gatekeeper
        self._examiner = examiner
        self._endorser = endorser

    def take(self, handover: Handover, raw: bytes) -> str:
        """The line for Postfix: an enhanced status code and a sentence."""
        recipient = recipient_of(handover.recipient)
        if recipient.domain not in self._config.gateway.domains:
            return "4.3.5 Postfix gave mailtoll mail for a domain that is not in gateway.domains"
        message = Message.parse(raw)
        case = self._endorsed(handover, recipient, message) or self._decided(
            handover, recipient, message
        )
        case.log("intake", handover.queue_id)
        return self._answer(case)

    def _endorsed(self, handover: Handover, recipient: Address, message: Message) -> Case | None:
        word = self._endorser.read(message, handover.queue_id, recipient, fingerprint(message))
        if word is None:
            return None
        mail = Mail(
            Envelope(Address.parse_or_none(handover.sender), word.spf),
            Content(message.author, word.author_proven, automatic=is_automatic(message)),
        )
        cleaned = message.without(lambda field: field.is_named(VERDICT_FIELD))
        arrival = Arrival(handover.queue_id, mail, cleaned)
        with self._database.write() as tx:
            case = self._judge(tx, recipient, arrival)
            # While the message was in the queue, its mailbox or its stamp may have gone.
            if case.mailbox is None or (word.reason is Reason.STAMP and case.stamp is None):
                return None
            case = replace(case, verdict=admit(word.reason))
            self._gatekeeper.deliver(tx, case, arrival)
        return case

    def _decided(self, handover: Handover, recipient: Address, message: Message) -> Case:
        client = client_of(handover.client_address, handover.helo, handover.sender)
        # The size was judged in SMTP, and has since grown by trace fields.
        arrival = self._examiner.examine(handover.queue_id, client, message, size=0)
        envelope = replace(arrival.mail.envelope, submitted=bool(handover.sasl_username))
        arrival = replace(arrival, mail=replace(arrival.mail, envelope=envelope))
        with self._database.write() as tx:
            case = self._judge(tx, recipient, arrival)
            if _is_role(recipient_of(handover.original_recipient)) or _is_role(recipient):
                case = replace(case, verdict=admit(Reason.ROLE))
            elif case.mailbox is None:
                case = replace(case, verdict=refuse(Reason.NO_MAILBOX))
            if case.mailbox and case.admitted:
                self._gatekeeper.deliver(tx, case, arrival)
            return self._gatekeeper.hold(tx, case, arrival) if case.charged else case

    def _judge(self, tx: Tx, recipient: Address, arrival: Arrival) -> Case:
        return self._gatekeeper.judge(
            tx, recipient, arrival.mail, arrival.queue_id, arrival.fingerprint
        )

    def _answer(self, case: Case) -> str:
        if case.admitted and case.mailbox is None:
            return "4.3.5 postmaster and abuse need their aliases; see `mailtoll postfix-config`"
        if case.admitted:
            return f"2.0.0 Taken ({case.verdict.reason})"
        if case.charged and case.hold and case.hold.noticed:
            return "2.0.0 Held until paid; the sender has the link"
        # With no notice, the mail stays in Postfix's queue, whose bounce will carry the link.
        reply = replies.toll(self._config, case).as_temporary() if case.charged else None
        reply = reply or replies.objection(self._config, case) or replies.FAULT
        return f"{reply.status} {reply.text}"


def _is_role(recipient: Address) -> bool:
    return recipient.without_tag().local in ROLES
