import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyd.gate.facts import Envelope, Reputation
from policyd.gate.pricing import toll
from policyd.gate.rules import Tariff, Terms
from tests.policyd.gate.test_decision import BOB, BOBS_ENTRY, facts
from tollkit.whitelist import Treatment

TARIFF = Tariff(
    10,
    1000,
    best_percent=50,
    worst_percent=400,
    work_bits=20,
    work_size_step=1000,
    worst_extra_bits=4,
)


def owed(size=0, **standing):
    return toll(facts(Envelope(BOB, "pass", size), rules={"tariff": TARIFF}, **standing))[:2]


@pytest.mark.parametrize(
    ("given_", "expected"),
    [
        ({"size": 1000}, (100, 20)),
        ({"size": 1001}, (110, 21)),
        ({"size": 8000}, (170, 23)),
        ({"terms": Terms(price_sats=7)}, (7, 20)),
        ({"listing": {BOBS_ENTRY: Treatment(75)}}, (25, 20)),
        ({"reputation": Reputation(accepted=4)}, (75, 20)),
        ({"reputation": Reputation(rejected=4)}, (250, 22)),
        ({"reputation": Reputation(3, 3)}, (100, 20)),
    ],
)
def test_the_toll(given_, expected):
    assert owed(**given_) == expected


@given(st.integers(0, 10**8), st.integers(0, 1000), st.integers(0, 1000))
def test_size_and_rejections_never_lower_it_and_it_is_never_nothing(size, accepted, rejected):
    less = owed(size, reputation=Reputation(accepted, rejected))
    more = owed(2 * size, reputation=Reputation(accepted, rejected + 1))
    assert 1 <= less[0] <= more[0]
    assert 20 <= less[1] <= more[1] <= 40
