"""What a stranger owes for one message: in money, or in work."""

import math
from fractions import Fraction
from typing import NamedTuple

from policyd.gate import senders
from policyd.gate.facts import Facts, Reputation
from policyd.gate.rules import Tariff
from tollkit.whitelist import Entry

MAX_WORK_BITS = 40
# Imagined neutral opinions, which keep the first few real ones from counting for much.
NEUTRAL_OPINIONS = 4


class Toll(NamedTuple):
    sats: int
    work_bits: int | None
    size_class: int
    book_stamps: int


def toll(f: Facts) -> Toll:
    tariff = f.rules.tariff
    steps = size_class(tariff, f.envelope.size)
    suspicion = _suspicion(f.standing.reputation)
    end = tariff.worst_percent if suspicion > 0 else tariff.best_percent
    percent = 100 + (end - 100) * abs(suspicion)
    full = (f.terms.price_sats or 0) + steps * tariff.surcharge_sats
    sats = max(math.ceil(full * percent / 100 * (100 - _discount(f)) / 100), 1)
    bits = _work_bits(tariff, f.envelope.size, suspicion)
    return Toll(sats, bits, steps, math.ceil(sats / tariff.stamp_sats))


def size_class(tariff: Tariff, size: int) -> int:
    """How many surcharges the size costs. A stamp is good up to the class it was bought for."""
    return max(size - 1, 0) // tariff.surcharge_per if tariff.surcharge_sats else 0


def _work_bits(tariff: Tariff, size: int, suspicion: Fraction) -> int | None:
    """Each bit doubles the work, so it grows in step with the size."""
    if tariff.work_bits is None:
        return None
    for_size = (max(size - 1, 0) // tariff.work_size_step).bit_length()
    for_reputation = math.ceil(tariff.worst_extra_bits * max(suspicion, Fraction(0)))
    return min(tariff.work_bits + for_size + for_reputation, MAX_WORK_BITS)


def _suspicion(reputation: Reputation) -> Fraction:
    """From nearly -1, for a sender whom everyone accepts, to nearly 1."""
    return Fraction(reputation.rejected - reputation.accepted, sum(reputation) + NEUTRAL_OPINIONS)


def _discount(f: Facts) -> int:
    earned = [how for _, how in senders.listed_as_proven(f)]
    earned += filter(None, [f.standing.listing.get(Entry("did", f.standing.did or ""))])
    if f.content.list_proof == "pass":
        earned += filter(None, [f.standing.listing.get(Entry("listId", f.content.list_id or ""))])
    return max((how.discount for how in earned), default=0)
