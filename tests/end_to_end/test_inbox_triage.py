"""Decisions that nobody makes through the API, with the real gateway."""

from policyd.sandbox.client import wait_for
from tests.support.mail import compose, stranger


def test_mail_that_a_rule_accepts_earns_a_receipt_and_frees_its_sender(sandbox):
    sender = stranger()
    sandbox.api("POST", "/api/gate/rules", {"action": "accept", "conditions": {"from": sender}})
    sandbox.send(sender, compose(sender))
    sandbox.pay_notice(sender)

    sandbox.letter(sender, "Delivered:")
    assert sandbox.send(sender, compose(sender)).code == 250
    assert [bool(it["payment"]) for it in sandbox.arrived("inbox", sender, 2)] == [True, False]


def test_mail_that_a_reader_moves_out_of_the_gate_earns_a_receipt(sandbox):
    sender, message = sandbox.paid_message()
    maildir = sandbox.directory / "alice/Maildir"
    [file] = maildir.glob(f".Gate/new/*{message['id']}*")
    file.rename(maildir / "cur/1.moved:2,S")

    sandbox.letter(sender, "Delivered:")
    [moved] = wait_for("the move to be seen", lambda: sandbox.messages("inbox", sender))
    assert (moved["id"], moved["flags"]) == (message["id"], ["seen"])
