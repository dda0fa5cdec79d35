"""Each edit breaks a wired host, and the doctor must name what it does."""

import pytest

MASTER_CF = """
MX inet n - n - - smtpd
587 inet n - n - - smtpd
127.0.0.1:10025 inet n - n - - smtpd -o content_filter=
"""
MX, BACK = "MX/inet/", "127.0.0.1:10025/inet/"
CLOSED, OPEN = "$mailtoll_milter_fail_closed", "$mailtoll_milter_fail_open"


@pytest.fixture
def wired(host):
    host.write("", MASTER_CF)
    return host.wire()


@pytest.mark.parametrize(
    ("edit", "finding"),
    [
        (f"{MX}smtpd_recipient_restrictions=", "fault: smtpd_recipient_restrictions does not ask"),
        (f"{MX}smtpd_milters=", "fault: smtpd_milters does not name the milter"),
        (f"{MX}mailtoll_milter={OPEN}", "fault: the milter fails open"),
        (f"{MX}receive_override_options=no_milters", "switches the milter off"),
        (f"{MX}smtpd_proxy_filter=127.0.0.1:1", "hides each message from milters"),
        (
            f"{MX}content_filter=scan:",
            "fault: paid mail is not handled as the MX's is: see content_",
        ),
        (f"587/inet/mailtoll_milter={CLOSED}", "fault: your own users' mail is stopped while the"),
        (f"{BACK}mailtoll_milter={OPEN}", "fault: mail that has had its verdict is shown"),
        (f"{BACK}smtpd_data_restrictions=$mailtoll_policy_fail_open", "has had its verdict"),
        ("mailtoll-cleanup/unix/message_size_limit=10240000", "refuses the largest paid mail"),
        ("non_smtpd_milters = $smtpd_milters", "fault: non_smtpd_milters names the milter"),
        ("smtpd_milters = $mailtoll_milter inet:a:1", "fault: inet:a:1 comes after mailtoll's"),
        ("smtpd_milter_maps = static:DISABLE $mailtoll_milter_maps", "takes clients past"),
        ("header_checks = static:HOLD", "fault: paid mail is not handled as the MX's is: see head"),
        ("smtpd_restriction_classes =", "fault: smtpd_restriction_classes lacks mailtoll's"),
        ("virtual_mailbox_domains =", "fault: Postfix takes no mail for home.test"),
        ("transport_maps = static:mailtoll:", "but its mail goes to the signer"),
        ("mynetworks = 10.9.0.0/24", "warning: settings have changed since Postfix was wired"),
        ("recipient_delimiter = -", "warning: Postfix refuses reply and sign-up addresses"),
        ("mailtoll_recipient_check = $mailtoll_policy", "whom Postfix then refuses as unknown"),
        (
            "smtpd_recipient_restrictions = static:OK $mailtoll_recipient_check",
            "warning: a permit in smtpd_recipient_restrictions comes before",
        ),
    ],
)
def test_a_later_edit_is_named(wired, edit, finding):
    flag = "-P" if "/" in edit.partition("=")[0] else "-e"
    edit = edit.replace("MX", str(wired.mx))
    wired.command("postconf", flag, edit)
    for path in (wired.main_cf, wired.master_cf):
        wired.put(path, path.read_text())
    assert finding in "\n".join(wired.findings())


def test_a_table_that_may_skip_the_only_check_is_a_fault(host):
    host.configure(gate={"charge_at": "rcpt"})
    host.wire().postconf("-e", "smtpd_recipient_restrictions=static:OK $mailtoll_recipient_check")
    assert host.findings()[0].startswith("fault: a permit in smtpd_recipient_restrictions")


def test_switching_the_gate_on_or_off_needs_another_apply(wired):
    assert wired.findings() == []
    wired.configure(gate={"observe": True})
    assert sum(it.startswith("fault: the gate only observes") for it in wired.findings()) == 2
    assert wired.wire().findings() == []
    wired.configure()
    found = "\n".join(wired.findings())
    assert "fault: while the policy service is down, Postfix answers DUNNO" in found
    assert "fault: the milter fails open" in found


def test_a_missing_reinjection_service_is_a_fault(wired):
    wired.command("postconf", "-MX", f"{wired.reinjection}/inet")
    assert "fault: master.cf has no reinjection service" in "\n".join(wired.findings())


@pytest.mark.parametrize(
    ("gate", "finding"),
    [
        ({"trust_mynetworks": False}, "charged like strangers: 10.0.0.0/24"),
        ({"trust_mynetworks": False, "trusted_networks": ["10.0.0.0/8"]}, ""),
        ({"backup_mx": ["mx2.home.test"], "charge_at": "rcpt"}, "by way of a backup MX is free"),
    ],
)
def test_a_setting_that_charges_friends_or_frees_strangers_is_named(host, gate, finding):
    host.configure(gate=gate)
    assert [finding in it for it in host.wire().findings()] == [True] * bool(finding)
