"""The milter's work once it has the whole message: a verdict for each recipient, and one reply."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from email.utils import format_datetime

from policyd.admission.arrival import VERDICT_FIELD, Arrival, Examiner
from policyd.admission.endorsement import Endorser
from policyd.admission.gatekeeper import Case, Gatekeeper
from policyd.auth.spf import Client
from policyd.config import Config
from policyd.gate.verdict import Reason
from policyd.smtp import replies, splitting
from policyd.smtp.replies import Reply
from policyd.store import ledger
from policyd.store.database import Database, Tx
from tollkit.addresses import Address
from tollkit.message import Field, Message

_NOT_FOR_A_MAILBOX = (Reason.OTHER_DOMAIN, Reason.ROLE)


@dataclass(frozen=True)
class Outcome:
    """Either objections, which share one reply code, or the changes to make before the 250."""

    objections: list[Reply] = field(default_factory=list)
    dropped: set[Address] = field(default_factory=set)  # held, or delivered already
    new_fields: list[Field] = field(default_factory=list)


class EndOfData:
    def __init__(
        self,
        config: Config,
        database: Database,
        gatekeeper: Gatekeeper,
        examiner: Examiner,
        endorser: Endorser,
    ) -> None:
        self.config = config
        self.examiner = examiner
        self._database = database
        self._gatekeeper = gatekeeper
        self._endorser = endorser

    def settle(
        self, queue_id: str, client: Client, recipients: list[Address], message: Message, size: int
    ) -> Outcome:
        arrival = self.examiner.examine(queue_id, client, message, size)
        with self._database.read() as tx:
            cases = self._judge(tx, arrival, recipients)
        mixed = len({case.verdict.action for case in cases}) > 1
        if mixed or any(case.charged or case.stamp for case in cases):
            with self._database.write() as tx:
                cases = self._act(tx, self._with_received(arrival, client, tx.now), recipients)
        for case in cases:
            if case.verdict.reason is not Reason.OTHER_DOMAIN:
                case.log("message", queue_id)
        return self._outcome(arrival, cases)

    def _judge(self, tx: Tx, arrival: Arrival, recipients: list[Address]) -> list[Case]:
        mail, queue_id, fingerprint = arrival.mail, arrival.queue_id, arrival.fingerprint
        return [
            self._gatekeeper.judge(tx, each, mail, queue_id, fingerprint) for each in recipients
        ]

    def _act(self, tx: Tx, arrival: Arrival, recipients: list[Address]) -> list[Case]:
        cases = []
        for recipient in recipients:
            # One at a time, because two recipients may be the same mailbox.
            [case] = self._judge(tx, arrival, [recipient])
            cases.append(self._gatekeeper.hold(tx, case, arrival) if case.charged else case)
        accepted = not any(replies.objection(self.config, case) for case in cases)
        for case in cases:
            if case.stamp and accepted and case.verdict.reason is Reason.STAMP:
                ledger.claim(tx, case.stamp, arrival.queue_id)
            elif case.stamp and case.stamp.claimed_by == arrival.queue_id:
                ledger.unclaim(tx, case.stamp)  # the policy service was too hopeful
        if not accepted:
            self._serve_the_others(tx, arrival, cases)
        return cases

    def _serve_the_others(self, tx: Tx, arrival: Arrival, cases: list[Case]) -> None:
        """The reply is no, so admitted mail goes from here, and gets its 250 on the retry."""
        answers = {str(case.recipient): replies.objection(self.config, case) for case in cases}
        for case in cases:
            if case.admitted and case.mailbox and case.verdict.reason not in _NOT_FOR_A_MAILBOX:
                self._gatekeeper.deliver(tx, case, arrival)
        settled = [name for name, answer in answers.items() if answer is None]
        settled = settled or [
            name for name, answer in answers.items() if answer and answer.is_final
        ]
        if unsettled := settled and [name for name in answers if name not in settled]:
            splitting.note_turns(tx, arrival.mail.envelope, ahead=unsettled, behind=settled)

    def _outcome(self, arrival: Arrival, cases: list[Case]) -> Outcome:
        answers = [replies.objection(self.config, case) for case in cases]
        if objections := list(dict.fromkeys(filter(None, answers))):
            if not all(answer and answer.is_final for answer in answers):
                objections = [objection.as_temporary() for objection in objections]
            return Outcome(objections)
        dropped = {c.recipient for c in cases if c.charged or c.verdict.reason is Reason.DUPLICATE}
        endorsements = [
            Field.of(VERDICT_FIELD, self._endorser.write(arrival, c.recipient, c.verdict.reason))
            for c in cases
            if c.recipient not in dropped and c.verdict.reason not in _NOT_FOR_A_MAILBOX
        ]
        return Outcome(dropped=dropped, new_fields=[*endorsements, arrival.message.fields[0]])

    def _with_received(self, arrival: Arrival, client: Client, now: int) -> Arrival:
        """Postfix hides its own Received field from milters, so a copy made here needs ours."""
        date = format_datetime(datetime.fromtimestamp(now, UTC))
        literal = f"[IPv6:{client.ip}]" if client.ip.version == 6 else f"[{client.ip}]"
        received = (
            f"from {literal} ({literal})\r\n"
            f"\tby {self.config.gateway.hostname} (mailtoll) id {arrival.queue_id};\r\n\t{date}"
        )
        results, *rest = arrival.message.fields
        fields = (results, Field.of("Received", received), *rest)
        return replace(arrival, message=replace(arrival.message, fields=fields))
