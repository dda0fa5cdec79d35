"""What an operator sees of a running gateway, and does to it."""

import json
import os
import re
import signal
import socket
from contextlib import closing, contextmanager
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from policyd.roles import ROLES
from policyd.sandbox.client import http, link_in, transact, wait_for
from tests.support.mail import ALICE, compose, stranger
from tests.support.sandbox import is_alive
from tollkit.endpoints import Tcp, is_answering

SETTINGS = ("log.format=json", "gate.price_sats=100")


def private(sandbox, path):
    return http("GET", sandbox.manifest["metrics"].replace("/metrics", path))


def metrics(sandbox):
    families = text_string_to_metric_families(private(sandbox, "/metrics").body.decode())
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([it.name, *it.labels.values()]): it.value for it in samples}


@contextmanager
def reloaded(sandbox, old, new, saying):
    def hang_up(expected):
        before = {role: sandbox.log(role).count(expected) for role in ROLES}
        for role in ROLES:
            os.kill(sandbox.pid(role), signal.SIGHUP)
        wait_for(
            expected, lambda: all(sandbox.log(it).count(expected) > before[it] for it in ROLES)
        )

    config = Path(sandbox.manifest["config"])
    text = config.read_text()
    assert old in text
    config.write_text(text.replace(old, new))
    try:
        hang_up(saying)
        yield
    finally:
        config.write_text(text)
        hang_up("reloaded")


def test_metrics_count_what_happened(sandbox):
    friend, released = sandbox.friend(), stranger()
    sandbox.send(friend, compose(friend))
    sandbox.paid_message()
    sandbox.send(released, compose(released))
    [hold] = json.loads(sandbox.mailtoll("holds", "list", "--json").stdout)
    assert sandbox.mailtoll("holds", "release", hold["id"]).returncode == 0
    expected = {
        "mailtoll_verdicts_total admit whitelist message": 1,
        "mailtoll_verdicts_total charge stranger message": 2,
        "mailtoll_whitelist_bypasses_total": 1,
        "mailtoll_invoices_paid_total lnd": 1,
        "mailtoll_releases_total admin": 1,
        "mailtoll_deliveries_total delivered": 3,
        "mailtoll_outbox_depth": 0,
        "mailtoll_outbox_age_seconds": 0,
        "mailtoll_latency_seconds_count milter": 3,
        "mailtoll_up signer": 1,
    }
    wait_for("the counts", lambda: expected.items() <= metrics(sandbox).items())
    assert metrics(sandbox)["mailtoll_invoices_issued_total lnd"] >= 1
    assert http("GET", f"{sandbox.manifest['web']}/metrics").status == 404


def test_the_alert_rules_use_only_metrics_that_exist(sandbox):
    rules = (Path(__file__).parents[2] / "docs/alerts.yml").read_text()
    page = private(sandbox, "/metrics").body.decode()
    used = set(re.findall(r"mailtoll_\w+", rules))
    assert used
    assert [it for it in used if f"# TYPE {it.removesuffix('_bucket')} " not in page] == []


def test_a_host_with_a_part_down_is_alive_but_not_ready(sandbox):
    assert private(sandbox, "/readyz").status == 200
    assert sandbox.mailtoll("status").returncode == 0
    with sandbox.down("milter"):
        assert private(sandbox, "/healthz").status == 200
        ready = private(sandbox, "/readyz")
        assert (ready.status, ready.json["milter"], ready.json["policy"]) == (503, False, True)
        assert metrics(sandbox)["mailtoll_up milter"] == 0


def test_each_verdict_is_one_line_with_the_queue_id_and_no_secret(sandbox):
    sender = stranger()
    reply = sandbox.send(sender, compose(sender, b"the body's words\r\n")).reply
    sandbox.letter(sender)
    events = [json.loads(line) for line in sandbox.log("milter").splitlines()]
    [verdict] = [it for it in events if it.get("from") == sender]
    assert (verdict["action"], verdict["reason"], verdict["to"]) == ("charge", "stranger", ALICE)
    assert f"{verdict['queue_id']}: milter-reject" in sandbox.log("postfix")
    logs = "".join(map(sandbox.log, ROLES))
    assert link_in(reply)[-64:] not in logs
    assert "the body's words" not in logs


def test_a_reload_changes_the_price_and_drops_no_connection(sandbox):
    pids, first, second = list(map(sandbox.pid, ROLES)), stranger(), stranger()
    comings_and_goings = sandbox.log("inbox").count("connected")
    with closing(sandbox.connect()) as smtp:
        assert "Pay 100 sats" in transact(smtp, first, compose(first), [ALICE]).reply
        with reloaded(sandbox, "price_sats = 100", "price_sats = 250", "reloaded"):
            assert "Pay 250 sats" in transact(smtp, second, compose(second), [ALICE]).reply
            sandbox.pay_notice(second)
            sandbox.arrived("gate", second)
    assert list(map(sandbox.pid, ROLES)) == pids
    assert sandbox.log("inbox").count("connected") == comings_and_goings


def test_a_bad_configuration_leaves_the_old_one_running(sandbox):
    with reloaded(sandbox, "price_sats = 100", "price_sats = -1", "keeping the old configuration"):
        sender = stranger()
        assert "Pay 100 sats" in sandbox.send(sender, compose(sender)).reply
    assert "gate.price_sats" in sandbox.log("web")


def test_sigterm_lets_an_answer_in_hand_finish(sandbox):
    """With a block list the request needs SPF, and the name server answers after the signal."""
    friend, pid = sandbox.friend(), sandbox.pid("policy")
    sandbox.api("POST", "/api/gate/blocklist", {"type": "address", "value": stranger()})
    policy, world = Tcp.parse(sandbox.manifest["policy"]), sandbox.manifest["process"].pid
    request = (
        "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=127.0.0.1\n"
        f"sender={friend}\nrecipient={ALICE}\n\n"
    )
    with socket.create_connection((policy.host, policy.port), timeout=60) as connection:
        os.kill(world, signal.SIGSTOP)
        try:
            connection.sendall(request.encode())
            wait_for("the lookup", lambda: has_unread_datagrams(sandbox.port("dns")))
            os.kill(pid, signal.SIGTERM)
            wait_for("the listener to close", lambda: not is_answering(policy))
            assert is_alive(pid)
        finally:
            os.kill(world, signal.SIGCONT)
        assert connection.recv(100) == b"action=DUNNO\n\n"
    wait_for("policy to start again", lambda: sandbox.pid("policy") != pid)


def has_unread_datagrams(port):
    sockets = (line.split() for line in Path("/proc/net/udp").read_text().splitlines()[1:])
    return any(it[1].endswith(f":{port:04X}") and int(it[4][9:], 16) for it in sockets)


def test_a_daemon_follows_the_gateway_to_its_new_key(sandbox):
    held, old = stranger(), sandbox.mailtoll("key", "show").stdout.strip()
    sandbox.send(held, compose(held))
    assert sandbox.mailtoll("key", "rotate").returncode == 0
    sandbox.restart(*ROLES)
    new = sandbox.mailtoll("key", "show").stdout.strip()
    sandbox.pay_notice(held)
    sandbox.arrived("gate", held)
    assert sandbox.api("GET", "/api/status").json["gatewayPubkey"] == new != old
    assert sandbox.mailtoll("key", "forget").returncode == 0
    sandbox.restart("signer")
    sandbox.restart("inbox")
    sandbox.paid_message()
