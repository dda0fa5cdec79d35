"""The verdict's way from the milter to intake."""

import pytest

from tests.support.mail import compose
from tollkit.message import Message

BOB = "bob@x.example"
ELSEWHERE = "192.0.2.1"  # where SPF fails, so that only an endorsement admits


@pytest.fixture
def queued(gateway):
    """A message as the milter leaves it in Postfix's queue, under the id Q."""
    gateway.whitelist(BOB)
    message = compose(BOB)
    return bytes(
        Message.parse(message).with_trace(gateway.examine(BOB, message, queue_id="Q").new_fields)
    )


def test_an_endorsement_is_honoured_and_then_removed(gateway, queued):
    assert gateway.take(BOB, queued, ip=ELSEWHERE, queue_id="Q") == "2.0.0 Taken (whitelist)"
    [consignment] = gateway.collect()
    assert b"X-Mailtoll-Verdict" in queued
    assert b"X-Mailtoll-Verdict" not in gateway.alice.unseal(consignment.sealed)


def test_an_endorsement_cannot_be_moved_to_other_mail(gateway, queued):
    gateway.add_mailbox("dave@mail.test")
    answers = [
        gateway.take(BOB, queued, ip=ELSEWHERE, queue_id="R"),
        gateway.take(BOB, queued + b"More.\r\n", ip=ELSEWHERE, queue_id="Q"),
        gateway.take(BOB, queued, "dave@mail.test", ip=ELSEWHERE, queue_id="Q"),
        gateway.take(BOB, queued.replace(b"whitelist", b"role"), ip=ELSEWHERE, queue_id="Q"),
    ]
    assert not any("Taken" in answer for answer in answers)
    assert not gateway.rows("deliveries")


def test_postfix_may_hand_a_message_over_twice(gateway, queued):
    assert all(gateway.take(BOB, queued, queue_id="Q").startswith("2.") for _ in range(2))
    assert len(gateway.collect()) == 1


def test_unendorsed_mail_that_can_get_no_notice_stays_in_the_queue_until_paid(gateway):
    message = compose(BOB, Precedence="bulk")
    answer = gateway.take(BOB, message)
    assert answer.startswith("4.7.1 Pay")
    gateway.pay(answer)
    assert gateway.take(BOB, message).startswith("2.")
    assert len(gateway.collect()) == 1


@pytest.mark.parametrize("recipient", ["alice@other.example", "postmaster@mail.test"])
def test_wrong_wiring_defers(gateway, recipient):
    assert gateway.take(BOB, compose(BOB), recipient).startswith("4.3.5")


@pytest.mark.parametrize(
    ("envelope", "answer"), [("victim@nowhere.test", "2.0.0 Discarded"), (BOB, "5.7.26")]
)
def test_a_forgery_found_after_the_250_is_bounced_only_to_a_proven_sender(
    gateway, envelope, answer
):
    assert gateway.take(envelope, compose("ceo@forged.test")).startswith(answer)
    assert not gateway.rows("parcels")


def test_paid_mail_that_cannot_be_bounced_is_delivered_as_unauthenticated(make_gateway):
    gateway = make_gateway(gate={"charge_at": "rcpt"})
    gateway.pay(gateway.ask("victim@nowhere.test"))
    gateway.take("victim@nowhere.test", compose("ceo@forged.test"))
    assert [(it.authenticated, it.payment.amount) for it in gateway.collect()] == [(False, 100)]


def test_a_hold_made_after_the_250_does_not_promise_a_bounce(gateway):
    gateway.take(BOB, compose(BOB))
    assert gateway.rows("holds")[0]["reply"] == "hold"


def test_over_lmtp_a_login_counts_even_without_postfixs_received_field(make_gateway):
    gateway, sender = make_gateway(signer={"lmtp_socket": "lmtp"}), "bob@forged.test"
    gateway.ask(sender, state="END-OF-MESSAGE", sasl_username="bob", queue_id="A1")
    assert gateway.take(sender, compose(sender), queue_id="A1") == "2.0.0 Taken (submission)"
    assert "Discarded" in gateway.take(sender, compose(sender), queue_id="A2")
