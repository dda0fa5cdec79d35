import pytest

from policyd.passes.replies import learn
from tests.support.mail import ALICE, compose
from tollkit.units import DAY

pytestmark = pytest.mark.both_databases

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
    with gateway.database.write() as tx:
        tx.connection.exec_driver_sql("DROP TABLE correspondents")
    assert gateway.ask(ALICE, BOB, sasl_username="alice") == "DUNNO"


def sent(gateway):
    learn(gateway.database, gateway.config.passes, "alice", ALICE, ["<q@mail.test>"])


def test_a_bounce_of_alices_mail_passes_on_the_header_that_it_returns(gateway):
    sent(gateway)
    returned = b"--b\r\nContent-Type: text/rfc822-headers\r\n\r\nMessage-Id: <%s@mail.test>\r\n"
    replies = [
        gateway.send("", compose("MAILER-DAEMON@nowhere.test", returned % it))
        for it in (b"q", b"z")
    ]
    assert [reply[:3] for reply in replies] == ["250", "451"]


def test_a_message_id_that_has_become_public_admits_only_so_many(gateway):
    sent(gateway)
    senders = [f"s{number}@x.example" for number in range(21)]
    replies = [gateway.send(it, compose(it, References="<q@mail.test>"))[:3] for it in senders]
    assert replies == ["250"] * 20 + ["451"]
