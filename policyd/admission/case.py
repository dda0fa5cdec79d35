"""One mail for one recipient: the verdict, and the records that it rests on."""

from dataclasses import dataclass

from policyd.gate.facts import Facts
from policyd.gate.verdict import Action, Reason, Verdict
from policyd.passes.hashcash import Work
from policyd.store.holds import Hold
from policyd.store.ledger import Stamp
from policyd.store.mailboxes import Mailbox
from tollkit.addresses import Address


@dataclass(frozen=True)
class Case:
    facts: Facts
    verdict: Verdict
    mailbox: Mailbox | None = None
    retry_key: str = ""  # the fingerprint or, until the message is read, the sender's account
    hold: Hold | None = None
    stamp: Stamp | None = None
    work: Work | None = None

    @property
    def recipient(self) -> Address:
        return self.facts.recipient

    @property
    def admitted(self) -> bool:
        return self.verdict.action is Action.ADMIT

    @property
    def charged(self) -> bool:
        return self.verdict.action is Action.CHARGE

    @property
    def uses_stamp(self) -> bool:
        return self.verdict.reason is Reason.STAMP

    @property
    def leaves_a_record(self) -> bool:
        """Whether the next attempt must find something of this one."""
        first_try = (
            self.verdict.reason is Reason.GREYLISTED and self.facts.standing.first_tried is None
        )
        return self.charged or first_try
