"""What the milter settles on its one quick thread, and what it leaves to a thread that may wait."""

import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from policyd.admission.arrival import client_of
from policyd.auth import resolver
from policyd.smtp.end_of_data import MAX_QUICK_BYTES, EndOfData, Outcome
from tests.support.mail import ALICE, compose, sign, stranger
from tests.support.postfix_files import ANN
from tollkit.addresses import Address
from tollkit.message import Message


def begin(gateway, sender, message, recipient=ALICE):
    client = client_of("127.0.0.1", "out.sender.example", sender)
    recipients = [Address.parse(recipient)]
    return EndOfData(gateway).begin("Q", client, recipients, Message.parse(message), len(message))


@pytest.fixture(autouse=True)
def _no_answer_expires(monkeypatch):
    monkeypatch.setattr(resolver, "time", SimpleNamespace(monotonic=lambda: 0))


@pytest.fixture
def friend(gateway):
    """Whitelisted, and with every answer from DNS in memory."""
    gateway.whitelist(sender := stranger())
    assert not gateway.examine(sender, compose(sender)).objections
    return sender


def test_a_known_senders_verdict_is_written_by_another_thread(gateway, friend):
    rest = begin(gateway, friend, compose(friend))
    assert len(gateway.rows("endorsements")) == 1
    assert not rest().objections
    assert len(gateway.rows("endorsements")) == 2


def test_a_long_message_is_left_to_another_thread(gateway, friend):
    rest = begin(gateway, friend, compose(friend, b"x\r\n" * MAX_QUICK_BYTES))
    assert not rest().objections


def test_a_hold_is_written_by_another_thread(gateway, friend):
    colleague = f"colleague@{friend.partition('@')[2]}"
    rest = begin(gateway, colleague, compose(colleague))
    assert not gateway.rows("holds")
    assert "Pay 100 sats" in rest().objections[0].text
    assert len(gateway.rows("holds")) == 1


def test_on_the_postfix_route_a_known_sender_is_settled_at_once_despite_a_writer(host):
    gateway = host.gateway()
    gateway.mailtoll("whitelist", "add", ANN, friend := stranger())
    assert not gateway.examine(friend, compose(friend), [ANN]).objections
    with closing(sqlite3.connect(gateway.database.backend.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        outcome = begin(gateway, friend, compose(friend), ANN)
    assert isinstance(outcome, Outcome)
    assert not outcome.objections


def test_no_answer_that_memory_lacks_is_taken_for_a_result(gateway, dns):
    dns.publish("lane.test", "v=spf1 include:spf.lane.test -all")
    dns.publish("spf.lane.test", "v=spf1 ip4:127.0.0.0/8 -all")
    dns.publish("_dmarc.lane.test", "v=DMARC1; p=reject")
    gateway.whitelist(sender := "bob@lane.test")
    message = sign(dns, compose(sender), "lane.test")
    results = begin(gateway, sender, message)().new_fields[-1]
    assert all(f"{method}=pass" in results.text for method in ("spf", "dkim", "dmarc"))
    memory = gateway.resolver.memory._kept
    answers = {key: known for key, known in memory.items() if key[0] != "spf"}
    assert len(answers) >= 4

    for forgotten in answers:
        memory.clear()
        memory.update({key: known for key, known in answers.items() if key != forgotten})
        assert begin(gateway, sender, message)().new_fields[-1] == results
