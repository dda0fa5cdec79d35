"""With charge_at = "rcpt", a policy service that is skipped is a way past the gate."""

import pytest

from tests.support.bare_postfix import OFFICE

SPAMMER, LISTED = "s@spam.example", "s@listed.example"
TABLE = "check_sender_access inline:{ listed.example=OK, spam.example=REJECT }"
REFUSAL = "check_sender_access inline:{ spam.example=REJECT }"
SUBMISSION = """
MX inet n - n - - smtpd
OTHER inet n - n - - smtpd -o smtpd_sasl_auth_enable=yes -o mynetworks=
  -o smtpd_recipient_restrictions=permit_sasl_authenticated,reject
"""


@pytest.fixture(autouse=True)
def _at_rcpt(host):
    host.configure(gate={"charge_at": "rcpt"})


@pytest.mark.parametrize(
    ("main_cf", "options"),
    [
        (f"smtpd_recipient_restrictions = {TABLE}, permit", ""),
        (f"smtpd_recipient_restrictions = {REFUSAL} permit_auth_destination, reject", ""),
        (f"smtpd_recipient_restrictions = {TABLE}\ncompatibility_level = 2", ""),
        (
            f"smtpd_relay_restrictions = {TABLE} reject_unauth_destination\ncompatibility_level=2",
            "",
        ),
        (f"smtpd_relay_restrictions = reject_unauth_destination {TABLE}", ""),
        (
            f"smtpd_recipient_restrictions = reject_unauth_destination {TABLE}\n"
            "compatibility_level = 0",
            "",
        ),
        (
            f"smtpd_restriction_classes = Mine\nMine = {TABLE}, permit\n"
            "smtpd_recipient_restrictions = Mine",
            "",
        ),
        (f"mine = {TABLE}, permit", "-o smtpd_recipient_restrictions=$mine"),
        (f"smtpd_sender_restrictions = {TABLE}\nsmtpd_delay_reject = no", ""),
        ("", f"-o {{ smtpd_recipient_restrictions = {TABLE} }} -o smtpd_restriction_classes="),
    ],
)
def test_it_is_asked_about_every_stranger_whom_the_admin_does_not_refuse(host, main_cf, options):
    host.write(main_cf, f"MX inet n - n - - smtpd {options}")
    requests = host.answering()
    host.wire().start()

    assert host.send(sender=SPAMMER).startswith("554")
    assert host.send("nemo@home.test").startswith("550")
    assert "ccess denied" in host.send("x@far.example")
    assert requests == []
    assert host.send().endswith("toll")
    assert host.send(sender=LISTED).endswith("toll")
    assert host.findings() == []


def test_where_both_lists_have_tables_it_still_runs_and_the_admin_is_warned(host):
    host.write(
        f"smtpd_recipient_restrictions = {TABLE}\n"
        f"smtpd_relay_restrictions = reject_unauth_destination, {TABLE}\n"
        "smtpd_data_restrictions = reject_multi_recipient_bounce\n"
        "smtpd_milters = { inet:127.0.0.1:1, default_action=accept }"
    )
    host.answering()
    said = host.run("--apply")
    assert host.start().send(sender=LISTED).endswith("toll")
    for what in ("smtpd_recipient_restrictions", "smtpd_data_restrictions", "a milter"):
        assert f"Warning: {what} may refuse mail after it was paid for" in said


def test_the_lists_are_not_swapped_if_relay_attempts_would_then_be_probed(host):
    host.write(f"smtpd_recipient_restrictions = {TABLE}, reject_unverified_recipient")
    assert "relay_before" not in host.wire().postconf("-P")


def test_it_is_asked_at_the_end_of_data_before_any_permit(host):
    host.write(f"smtpd_end_of_data_restrictions = {TABLE}, permit")
    requests = host.answering("DUNNO")
    assert host.wire().start().send(sender=LISTED).startswith("250")
    assert [it["protocol_state"] for it in requests] == ["RCPT", "END-OF-MESSAGE"]


def test_mynetworks_is_gated_unless_the_gate_trusts_it(host):
    host.configure(gate={"charge_at": "rcpt", "trust_mynetworks": False})
    host.write("smtpd_recipient_restrictions = permit_mynetworks")
    host.answering()
    assert host.wire().start().send(client=OFFICE).endswith("toll")


def test_unknown_users_pass_if_the_admin_lets_them(host):
    host.write("smtpd_reject_unlisted_recipient = no")
    host.answering("DUNNO")
    assert host.wire().start().send("nemo@home.test").startswith("250")


def test_while_it_is_down_only_strangers_and_relays_wait(host):
    host.configure(
        gate={"charge_at": "rcpt", "trusted_networks": ["172.16.0.0/12"], "backup_mx": ["10.0.0.2"]}
    )
    host.write(f"{host.sasl()}\nsmtpd_policy_service_default_action = DUNNO", SUBMISSION)
    host.wire().postconf("-e", "smtpd_policy_service_try_limit = 1")
    host.start()
    clients = ("192.0.2.1", "IPV6:::ffff:192.0.2.1", "10.0.0.2", OFFICE, "172.16.0.1")
    assert [host.send(client=it)[:3] for it in clients] == ["451", "451", "451", "250", "250"]
    assert host.send("x@far.example", at=host.other, login="ann").startswith("250")


def test_on_submission_it_hears_of_logins_and_of_nobody_else(host):
    host.write(host.sasl(), SUBMISSION)
    requests = host.answering("DUNNO")
    host.wire().start()
    assert host.send(at=host.other).startswith("554")
    assert host.send("x@far.example", at=host.other, login="ann").startswith("250")
    asked = [(it["protocol_state"], it["sasl_username"]) for it in requests]
    assert asked == [("RCPT", "ann"), ("END-OF-MESSAGE", "ann")]
    assert host.findings() == []


@pytest.mark.parametrize("charge_at", ["message", "rcpt"])
def test_while_observing_with_mailtoll_down_every_reply_is_as_before(host, charge_at):
    host.configure(gate={"charge_at": charge_at, "observe": True})
    host.write(
        "smtpd_recipient_restrictions = check_recipient_access inline:{ trap@home.test=DISCARD }"
        f" {TABLE} reject_unauth_destination"
    )
    host.wire().start()
    recipients = ("ann@home.test", "trap@home.test", "nemo@home.test", "x@far.example")
    assert [host.send(it)[:3] for it in recipients] == ["250", "250", "550", "454"]
    assert host.findings() == []
