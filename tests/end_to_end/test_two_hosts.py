"""Two MX hosts, each with its own Postfix, on one PostgreSQL database."""

import signal
from contextlib import ExitStack

import pytest

from policyd.roles import ROLES
from policyd.sandbox.client import http, link_in, wait_for
from tests.support.mail import compose, stranger
from tests.support.sandbox import Running
from tests.support.second_host import second_host


@pytest.fixture(scope="module")
def hosts(cluster, tmp_path_factory):
    with (
        cluster.database() as url,
        Running.up(tmp_path_factory.mktemp("a"), f"database.url={url}") as a,
        second_host(a, tmp_path_factory.mktemp("b"), f"database.url={url}") as b,
    ):
        yield a, b


def pay_through(host, reply):
    token = link_in(reply).rpartition("/")[2]
    state = f"{host.manifest['web']}/msg/{token}/state"
    host.pay(wait_for("an invoice", lambda: http("GET", state).json["invoice"]))


def test_deferred_at_one_and_paid_and_retried_at_the_other_is_delivered_once(hosts):
    a, b = hosts
    sender = stranger()
    first = a.send(sender, message := compose(sender))
    assert first.code == 451
    assert link_in(first.reply)[-64:] == link_in(b.send(sender, message).reply)[-64:]
    with a.down("web"):
        pay_through(b, first.reply)
        a.arrived("gate", sender)
    assert b.send(sender, message).code == 250
    b.settle()
    assert len(a.messages("gate", sender)) == 1
    assert len(a.letters_to(sender)) <= 1


def test_when_one_is_killed_the_other_takes_its_outbox_and_its_daemon(hosts):
    a, b = hosts
    friend = a.friend()
    assert "connected" not in b.log("signer")
    with ExitStack() as outage:
        with a.down("inbox"):
            assert a.send(friend, compose(friend)).code == 250
            wait_for("the mail to reach the outbox", lambda: not a.queue())
            outage.enter_context(a.down(*ROLES))
        assert len(a.arrived("inbox", friend)) == 1
        assert b.send(friend, compose(friend)).code == 250
        assert len(a.arrived("inbox", friend, 2)) == 2


def test_both_recover_when_the_database_comes_back(hosts, cluster):
    friend = hosts[0].friend()
    cluster.stop(signal.SIGQUIT)
    try:
        assert [host.send(friend, compose(friend)).code for host in hosts] == [451, 451]
    finally:
        cluster.start()
    assert [host.send(friend, compose(friend)).code for host in hosts] == [250, 250]
    assert len(hosts[0].arrived("inbox", friend, 2)) == 2


def test_a_read_only_database_defers_strangers_until_it_takes_writes_again(hosts, cluster):
    def reply():
        return hosts[1].send(sender := stranger(), compose(sender)).reply

    def read_only(value):
        cluster.execute(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
        cluster.execute("SELECT pg_reload_conf()")

    read_only("on")
    try:
        wait_for("a deferral", lambda: reply().startswith("451 4.3.0"))
    finally:
        read_only("off")
    assert wait_for("a hold", lambda: reply().startswith("451 4.7.1 Pay"))
