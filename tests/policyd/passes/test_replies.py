import pytest

from tests.support.mail import ALICE, compose
from tollkit.units import DAY

BOB = "bob@x.example"


def test_whom_alice_writes_to_can_answer_for_90_days(gateway):
    assert gateway.ask(ALICE, "Bob@X.example", sasl_username="Alice") == "DUNNO"
    gateway.clock.advance(90 * DAY - 1)
    assert gateway.send(BOB, compose(BOB)) == "250"
    assert gateway.rows("deliveries")[0]["reason"] == "reply"
    gateway.clock.advance(1)
    assert gateway.send(BOB, compose(BOB)).startswith("451")


def test_the_answer_must_be_proven(gateway):
    gateway.ask(ALICE, "bob@nowhere.test", sasl_username=ALICE)
    assert gateway.send("bob@nowhere.test", compose("bob@nowhere.test")).startswith("451")


@pytest.mark.parametrize(
    ("passes", "login", "code"),
    [
        ({}, "dave", "451"),
        ({"any_login": True}, "u1001", "250"),
        ({"replies": False}, "alice", "451"),
    ],
)
def test_whose_submission_counts(make_gateway, passes, login, code):
    gateway = make_gateway(passes=passes)
    gateway.ask(ALICE, BOB, sasl_username=login)
    assert gateway.send(BOB, compose(BOB))[:3] == code


def test_outgoing_mail_does_not_wait_on_the_database(gateway):
    gateway.database.path.unlink()
    assert gateway.ask(ALICE, BOB, sasl_username="alice") == "DUNNO"
