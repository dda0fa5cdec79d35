"""The milter's work once it has the whole message: a verdict for each recipient, and one reply."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from email.utils import format_datetime
from functools import partial

from policyd.admission.arrival import VERDICT_FIELD, Arrival
from policyd.admission.case import Case
from policyd.auth.spf import Client
from policyd.gate.verdict import Reason
from policyd.gateway import Gateway
from policyd.smtp import replies, splitting
from policyd.smtp.replies import Reply
from policyd.store import stamps
from policyd.store.database import Tx
from tollkit.addresses import Address
from tollkit.message import Field, Message

MAX_QUICK_BYTES = 256 * 1024  # a longer message would keep the others waiting

_FOR_POSTFIX_TO_ROUTE = (Reason.OTHER_DOMAIN, Reason.ROLE, Reason.EXEMPT)


@dataclass(frozen=True)
class Outcome:
    """Either objections, which share one reply code, or the changes to make before the 250."""

    objections: list[Reply] = field(default_factory=list)
    dropped: set[Address] = field(default_factory=set)  # held, or delivered already
    new_fields: list[Field] = field(default_factory=list)


class EndOfData:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._config = gateway.config

    def begin(
        self, queue_id: str, client: Client, recipients: list[Address], message: Message, size: int
    ) -> Outcome | Callable[[], Outcome]:
        """As `settle`, from one thread that never waits. It returns what is left for another."""
        gateway = self._gateway
        from_the_start = partial(self.settle, queue_id, client, recipients, message, size)
        asks_around = any(map(gateway.roll_call.must_ask_about, recipients))
        if gateway.database.backend.is_shared or asks_around or size > MAX_QUICK_BYTES:
            return from_the_start
        try:
            arrival = gateway.examiner.examine(queue_id, client, message, size, from_memory=True)
            with gateway.database.glance() as tx:
                cases = self._at_first_sight(tx, arrival, recipients)
        except Exception:  # the slow way will meet any fault again, and report it
            return from_the_start
        finish = partial(self._finish, client, arrival, cases)
        return finish if _takes_a_write(cases) else finish()

    def settle(
        self, queue_id: str, client: Client, recipients: list[Address], message: Message, size: int
    ) -> Outcome:
        gateway = self._gateway
        arrival = gateway.examiner.examine(queue_id, client, message, size)
        for recipient in recipients:
            gateway.roll_call.ask_about(recipient)
        with gateway.database.read() as tx:
            cases = self._at_first_sight(tx, arrival, recipients)
        return self._finish(client, arrival, cases)

    def _at_first_sight(self, tx: Tx, arrival: Arrival, recipients: list[Address]) -> list[Case]:
        judge = self._gateway.judge
        case_of = judge.by_message if recipients[1:] else judge.at_first_sight
        return [case_of(tx, recipient, arrival) for recipient in recipients]

    def _finish(self, client: Client, arrival: Arrival, cases: list[Case]) -> Outcome:
        if self._is_beyond_splitting(cases):
            return Outcome(new_fields=[arrival.message.fields[0]])
        if _takes_a_write(cases):
            recipients = [case.recipient for case in cases]
            with self._gateway.database.write() as tx:
                cases = self._act(tx, self._with_received(arrival, client, tx.now), recipients)
        for case in cases:
            if case.verdict.reason is not Reason.OTHER_DOMAIN:
                self._gateway.journal.note("message", arrival.queue_id, case, arrival)
        return self._outcome(arrival, cases)

    def _is_beyond_splitting(self, cases: list[Case]) -> bool:
        """Too many would have to step aside for mail that only Postfix can deliver.

        Then all are accepted, and intake decides on each. What it refuses is bounced, so the
        sender must be proven.
        """
        stopped = sum(not case.admitted for case in cases)
        proven = cases[0].facts.envelope.proven_sender is not None
        return stopped > splitting.MAX_TURNED_AWAY and proven and not all(map(_is_ours, cases))

    def _act(self, tx: Tx, arrival: Arrival, recipients: list[Address]) -> list[Case]:
        judge, gatekeeper = self._gateway.judge, self._gateway.gatekeeper
        cases = []
        # One at a time, because two recipients may be the same mailbox, or want the same stamp.
        for recipient in recipients:
            case = gatekeeper.record(tx, judge.by_message(tx, recipient, arrival), arrival)
            if case.uses_stamp:
                stamps.claim(tx, case.stamps, case.claimant(arrival.queue_id))
            cases.append(case)
        if any(self._objections(cases)):
            self._serve_the_admitted(tx, arrival, cases)
            self._split_the_retry(tx, arrival, cases)
            if claimants := [case.claimant(arrival.queue_id) for case in cases if case.stamps]:
                stamps.unclaim(tx, claimants)
        return cases

    def _serve_the_admitted(self, tx: Tx, arrival: Arrival, cases: list[Case]) -> None:
        """The reply is no, so their mail goes from here, and gets its 250 on the retry."""
        for case in cases:
            if case.admitted and _is_ours(case):
                self._gateway.gatekeeper.deliver(tx, case, arrival, will_be_retried=True)

    def _split_the_retry(self, tx: Tx, arrival: Arrival, cases: list[Case]) -> None:
        """Those who are owed a 250 go first next time or, failing any, those owed a 5xx."""
        answers = dict(
            zip((case.recipient for case in cases), self._objections(cases), strict=True)
        )
        owed_yes = [recipient for recipient, answer in answers.items() if answer is None]
        owed_no = [recipient for recipient, answer in answers.items() if answer and answer.is_final]
        if first := owed_yes or owed_no:
            rest = [recipient for recipient in answers if recipient not in first]
            splitting.note_turns(tx, arrival.mail.envelope, rest, waiter=first[0])

    def _outcome(self, arrival: Arrival, cases: list[Case]) -> Outcome:
        answers = self._objections(cases)
        if objections := list(dict.fromkeys(filter(None, answers))):
            if not all(answer and answer.is_final for answer in answers):
                objections = [objection.as_temporary() for objection in objections]
            return Outcome(objections)
        dropped = {c.recipient for c in cases if c.charged or c.verdict.reason is Reason.DUPLICATE}
        going = [case for case in cases if case.recipient not in dropped]
        # Only intake removes endorsements. Where other readers would see them, it decides again.
        endorsements = self._endorse(arrival, going) if all(map(_is_ours, going)) else []
        return Outcome(dropped=dropped, new_fields=[*endorsements, arrival.message.fields[0]])

    def _objections(self, cases: Iterable[Case]) -> list[Reply | None]:
        return [replies.objection(self._config, case) for case in cases]

    def _endorse(self, arrival: Arrival, cases: Iterable[Case]) -> list[Field]:
        write = self._gateway.endorser.write
        return [
            Field.of(VERDICT_FIELD, write(arrival, it.recipient, it.verdict.reason)) for it in cases
        ]

    def _with_received(self, arrival: Arrival, client: Client, now: int) -> Arrival:
        """Postfix hides its own Received field from milters, so a copy made here needs ours."""
        date = format_datetime(datetime.fromtimestamp(now, UTC))
        literal = f"[IPv6:{client.ip}]" if client.ip.version == 6 else f"[{client.ip}]"
        received = (
            f"from {literal} ({literal})\r\n"
            f"\tby {self._config.gateway.hostname} (mailtoll) id {arrival.queue_id};\r\n\t{date}"
        )
        results, *rest = arrival.message.fields
        fields = (results, Field.of("Received", received), *rest)
        return replace(arrival, message=replace(arrival.message, fields=fields))


def _takes_a_write(cases: list[Case]) -> bool:
    mixed = len({case.verdict.action for case in cases}) > 1
    return mixed or any(case.leaves_a_record or case.stamps for case in cases)


def _is_ours(case: Case) -> bool:
    """Whether the mail, if admitted, is sure to go to a mailbox of the gateway."""
    no_mailbox = case.admitted and case.mailbox is None
    return not no_mailbox and case.verdict.reason not in _FOR_POSTFIX_TO_ROUTE
