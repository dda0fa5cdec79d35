import subprocess
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyd.admission.fingerprint import fingerprint
from policyd.passes import hashcash
from tests.support.mail import ALICE, compose
from tollkit.message import Message
from tollkit.units import DAY

BOB = "bob@x.example"


@pytest.fixture
def gateway(make_gateway):
    return make_gateway(
        work={"enabled": True, "bits": 8, "size_step": "1kB"}, reputation={"enabled": True}
    )


def worked(gateway, message, bits=8):
    return gateway.mailtoll(
        "sender", "work", "--to", ALICE, "--bits", bits, input=message
    ).stdout_bytes


def test_work_takes_a_message_to_the_gate_inbox_once(gateway):
    message = worked(gateway, compose(BOB))
    assert [gateway.send(BOB, message) for _ in range(2)] == ["250", "250"]
    [consignment] = gateway.collect()
    assert (consignment.payment.method, consignment.payment.amount) == ("work", 8)


def test_debians_hashcash_makes_stamps_that_pass_and_accepts_ours(gateway):
    message = compose(BOB)
    extension = f"message={fingerprint(Message.parse(message))}"
    header = subprocess.check_output(["hashcash", "-mqX", "-b8", "-x", extension, "-r", ALICE])
    assert gateway.send(BOB, header.replace(b"\n", b"\r\n") + message) == "250"
    ours = hashcash.mint(ALICE, extension, 8, gateway.clock())
    assert subprocess.run(["hashcash", "-cyq", "-b8", "-r", ALICE, ours]).returncode == 0


def test_a_stamp_is_no_good_for_other_mail_or_after_a_week(gateway):
    gateway.add_mailbox("dave@mail.test")
    message = worked(gateway, compose(BOB))
    assert gateway.send(BOB, message + b"PS\r\n").startswith("451")
    assert gateway.send(BOB, message, "dave@mail.test").startswith("451")
    gateway.clock.advance(9 * DAY)
    assert gateway.send(BOB, message).startswith("451")


def test_work_is_not_taken_by_default(make_gateway):
    gateway = make_gateway()
    assert gateway.send(BOB, worked(gateway, compose(BOB))).startswith("451")


def test_large_mail_needs_more_and_a_retry_can_bring_it(gateway):
    message = compose(BOB, b"x" * 3000 + b"\r\n")
    reply = gateway.send(BOB, worked(gateway, message, 9))
    assert gateway.hold_of(reply).work_bits == 10
    assert gateway.send(BOB, worked(gateway, message, 10)) == "250"
    assert gateway.hold_of(reply).state == "released"


@pytest.mark.parametrize(("action", "toll"), [("rejected", (250, 10)), ("accepted", (75, 8))])
def test_recipients_opinions_move_price_and_difficulty(gateway, action, toll):
    for _ in range(4):
        gateway.pay(gateway.send(BOB, compose(BOB)))
    gateway.collect(action=action)
    hold = gateway.hold_of(gateway.send(BOB, compose(BOB)))
    assert (hold.price_sats, hold.work_bits) == toll


def test_a_forger_cannot_spoil_a_reputation_and_by_default_none_counts(make_gateway):
    gateway = make_gateway()
    for sender in (BOB, "victim@nowhere.test"):
        gateway.pay(gateway.send(sender, compose(sender)))
    gateway.collect(action="rejected")
    assert [each["account"] for each in gateway.rows("reputations")] == [BOB]
    assert "Pay 100 sats" in gateway.send(BOB, compose(BOB))


@given(
    st.lists(st.sampled_from(["1", "160", "261220", "999999", "r", "", "\u0661", "\n"])).map(
        ":".join
    )
)
def test_no_junk_counts_as_much_work(text):
    with suppress(ValueError):
        assert hashcash.check(text, "r", None, 1_797_750_000).bits < 20
