"""Keeps apart, with 452 at RCPT, the recipients whom one reply to the message could not serve.

A recipient who is sure to be admitted is never turned away. One who may be charged is, if a sure
one came first. In the other order they share the reply, and the milter notes a turn: on the next
attempt, whoever caused that reply steps aside.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from policyd.gate.facts import Envelope
from policyd.smtp.means import Means
from policyd.store import turns
from policyd.store.database import Tx
from policyd.store.turns import Turn
from tollkit.addresses import Address

# Each 452 counts as an error. We use at most half of smtpd_hard_error_limit, which is usually 20.
MAX_TURNED_AWAY = 10


@dataclass
class Seating:
    """The recipients of one transaction so far."""

    seated: set[str] = field(default_factory=set)
    has_sure: bool = False
    turned_away: int = 0
    turns: set[Turn] = field(default_factory=set)  # taken here, with the waiter not yet seen
    is_stressed: bool = False  # smtpd then hangs up at the first error

    def seat(self, means: Means, envelope: Envelope, recipient: Address, *, sure: bool) -> bool:
        """False if the recipient must come in a transaction of its own."""
        waits = not sure and self._must_wait(means, _sender(envelope), str(recipient))
        seated = self.seated if waits else self.seated | {str(recipient)}
        if served := {turn for turn in self.turns if turn.waiter in seated}:
            with means.write() as tx:
                for turn in served:
                    turns.end(tx, turn)
            self.turns -= served
        self.seated = seated
        self.turned_away += waits
        self.has_sure |= sure
        return not waits

    def keep(self, recipient: Address, *, sure: bool) -> None:
        """One who has been let in already."""
        self.seated.add(str(recipient))
        self.has_sure |= sure

    def _must_wait(self, means: Means, sender: str, recipient: str) -> bool:
        if self.turned_away >= MAX_TURNED_AWAY or self.is_stressed:
            return False
        turn = means.read(lambda tx: turns.find(tx, sender, recipient))
        if not (turn or self.has_sure):
            return False
        if self.turned_away >= means.postfix_settings().hard_error_limit // 2:
            return False
        if turn:
            with means.write() as tx:
                turns.use(tx, turn)
            self.turns.add(turn)
        return True


def note_turns(
    tx: Tx, envelope: Envelope, stepping_aside: Iterable[Address], waiter: Address
) -> None:
    for recipient in stepping_aside:
        turns.add(tx, Turn(_sender(envelope), str(recipient), str(waiter)))


def has_missed_a_turn(tx: Tx, envelope: Envelope, recipients: Iterable[Address]) -> bool:
    """The policy service was not asked about them, or could not afford a 452."""
    return all(turns.find(tx, _sender(envelope), str(it)) for it in recipients)


def _sender(envelope: Envelope) -> str:
    return str(envelope.sender.without_bounce_tag()) if envelope.sender else ""
