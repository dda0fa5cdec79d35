"""Keeps apart the recipients whom one reply to the message could not serve.

A transaction carries recipients who are sure to be admitted, or recipients who may be charged,
and the other kind gets 452. But a sender retries in the same order, so an unpaid recipient in
front would shut the others out for good. Whoever kept another waiting therefore steps aside on
the next attempt.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from policyd.gate.facts import Envelope
from policyd.store import turns
from policyd.store.database import Database, Tx
from policyd.store.turns import Turn
from tollkit.addresses import Address

# Each may need a line of the reply, and libmilter sends at most 32.
MAX_UNDECIDED = 30


@dataclass
class Seating:
    """The recipients of one transaction so far."""

    sure: set[str] = field(default_factory=set)
    undecided: set[str] = field(default_factory=set)
    must_wait: set[str] = field(default_factory=set)


def seat(
    database: Database, seating: Seating, envelope: Envelope, recipient: Address, *, sure: bool
) -> bool:
    """Add the recipient to the transaction, or return False if it must come separately."""
    sender, name = _sender(envelope), str(recipient)
    with database.read() as tx:
        owed = turns.of_sender(tx, sender)
    yielded = {turn for turn in owed if turn.ahead == name}
    served = {turn for turn in owed if turn.behind == name}

    if yielded or name in seating.must_wait:
        # Only once: the recipient who waited may never come back.
        with database.write() as tx:
            turns.remove(tx, sender, yielded)
        return False
    if seating.sure and not sure:
        return False
    if seating.undecided and (sure or len(seating.undecided) >= MAX_UNDECIDED):
        with database.write() as tx:
            note_turns(tx, envelope, ahead=seating.undecided, behind=[name])
        return False
    if served:
        seating.must_wait |= {turn.ahead for turn in served}
        with database.write() as tx:
            turns.remove(tx, sender, served)
    (seating.sure if sure else seating.undecided).add(name)
    return True


def note_turns(tx: Tx, envelope: Envelope, ahead: Iterable[str], behind: Iterable[str]) -> None:
    """One of those kept waiting stands for them all, which keeps the record small."""
    waiting = next(iter(behind))
    turns.add(tx, _sender(envelope), [Turn(name, waiting) for name in ahead])


def _sender(envelope: Envelope) -> str:
    return str(envelope.sender.without_bounce_tag()) if envelope.sender else ""
