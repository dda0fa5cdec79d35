"""One mail for one recipient: the verdict, and the records that it rests on."""

from collections.abc import Sequence
from dataclasses import dataclass

from policyd.admission.guests import Guest
from policyd.gate.facts import Facts
from policyd.gate.verdict import Action, Reason, Verdict
from policyd.passes.hashcash import Work
from policyd.store.holds import Hold
from policyd.store.mailboxes import Mailbox
from policyd.store.stamps import Stamp
from tollkit.addresses import Address


@dataclass(frozen=True)
class Case:
    facts: Facts
    verdict: Verdict
    mailbox: Mailbox | None = None
    retry_key: str = ""  # the fingerprint or, until the message is read, the sender's account
    hold: Hold | None = None
    stamps: Sequence[Stamp] = ()  # enough to pay for it, or none
    work: Work | None = None
    guest: Guest | None = None

    @property
    def recipient(self) -> Address:
        return self.facts.recipient

    @property
    def admitted(self) -> bool:
        return self.verdict.action is Action.ADMIT

    @property
    def charged(self) -> bool:
        return self.verdict.action is Action.CHARGE

    def claimant(self, queue_id: str) -> str:
        """A message to two mailboxes claims stamps for each."""
        return f"{queue_id} {self.recipient.without_tag()}"

    @property
    def uses_stamp(self) -> bool:
        return self.verdict.reason is Reason.STAMP

    @property
    def leaves_a_record(self) -> bool:
        """Whether the next attempt must find something of this one."""
        first_try = (
            self.verdict.reason is Reason.GREYLISTED and self.facts.standing.first_tried is None
        )
        if self.guest and self.verdict.reason is Reason.GUEST_GREYLISTS:
            return self.guest.stay.is_first_try
        return self.charged or first_try
