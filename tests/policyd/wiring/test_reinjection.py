import smtplib

import pytest

from tests.support.bare_postfix import ANN, OFFICE, STRANGER

CHECKS = """
header_checks = regexp:{ {/^X-Spam/ REJECT}, {/^Subject/ PREPEND X-Seen: yes}, {/^X-Secret/ IGNORE},
    {/^X-Via: (.*)/ FILTER $$1:} }, regexp:{ {/^X-S/ HOLD} }
body_checks = regexp:{ {/^Virus/ REJECT}, {/^Suspect/ HOLD for a look} }
"""


def copy(host, *arguments, **options):
    return host.send(*arguments, at=host.reinjection, **options)


def test_it_makes_none_of_the_mxs_demands_and_is_no_relay(host):
    host.write(
        """
        smtpd_tls_security_level = encrypt
        smtpd_client_restrictions = reject_unknown_client_hostname
        smtpd_helo_restrictions = check_helo_access static:REJECT
        smtpd_sender_restrictions = check_policy_service inet:127.0.0.1:1
        smtpd_relay_restrictions = check_sender_access static:OK, reject_unauth_destination
        smtpd_data_restrictions = check_client_access static:{PREPEND X-Seen: yes}
        smtpd_milters = inet:127.0.0.1:1
        non_smtpd_milters = inet:127.0.0.1:1
        smtpd_client_message_rate_limit = 1
        smtpd_discard_ehlo_keywords = dsn
        always_add_missing_headers = yes
        local_header_rewrite_clients = static:all
        message_size_limit = 10000
        hopcount_limit = 2
        """
    )
    said = host.run("--diff")
    host.wire().start()
    text = "Received: by mx\r\nReceived: by far\r\nFrom: s\r\n\r\n" + ("x" * 70 + "\r\n") * 170

    for _ in range(2):
        queued = host.queued(copy(host, text=text))
    assert "\nFrom: s\n\nxxx" in queued
    assert "X-Seen" not in queued
    assert "client_address=192.0.2.1" in queued
    assert copy(host, "nemo@home.test").startswith("550")
    assert copy(host, "x@far.example", client=OFFICE).startswith("554")
    with smtplib.SMTP(host.reinjection.host, host.reinjection.port) as own:
        own.sendmail(STRANGER, ANN, "\r\n", ["RET=HDRS"], ["NOTIFY=NEVER"])
    assert "Paid mail is not shown to inet:127.0.0.1:1 again" in said


def test_the_copy_is_routed_as_on_the_mx_with_its_overrides(host):
    host.write(
        "virtual_alias_maps = inline:{ sales@home.test=ann@home.test }",
        """
        MX inet n - n - - smtpd -o content_filter=$scanner -o scanner=scan:[127.0.0.1]:10024
          -o cleanup_service_name=own -o checks=reject_non_fqdn_sender
          -o smtpd_sender_restrictions=$checks
        own unix n - n - 0 cleanup -o always_bcc=ben@home.test
        """,
    )
    queued = host.queued(copy(host.wire().start(), "sales@home.test"))
    assert "content_filter: scan:[127.0.0.1]:10024\n" in queued
    assert queued.count("\nrecipient: ") == 2
    assert all(f"\nrecipient: {it}@home.test" in queued for it in ("ann", "ben"))
    assert host.settings()
    assert host.findings() == []


def test_aliases_wait_for_the_filter_if_they_do_on_the_mx(host):
    host.write(
        "virtual_alias_maps = inline:{ sales@home.test=ann@home.test }",
        "MX inet n - n - - smtpd -o receive_override_options=no_milters,no_address_mappings",
    )
    assert ANN not in host.queued(copy(host.wire().start(), "sales@home.test"))


def test_of_header_and_body_checks_only_the_routing_applies_again(host):
    host.write(CHECKS)
    host.wire().start()
    header = "X-Spam: 1\r\nX-Secret: 2\r\nSubject: 3\r\nX-Via: scan\r\n"

    queued = host.queued(copy(host, text=f"{header}\r\nVirus\r\n"))

    assert header.replace("\r", "") in queued
    assert "content_filter: scan:\n" in queued
    assert host.queues() == ["incoming"]
    copy(host, text="\r\nSuspect\r\n")
    assert sorted(host.queues()) == ["hold", "incoming"]


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"client": OFFICE}, "content_filter: amavis:[127.0.0.1]:10026\n"),
        ({}, "content_filter: amavis:[127.0.0.1]:10024\n"),
        ({"sender": "s@listed.example"}, "content_filter: amavis:[127.0.0.1]:10026\n"),
        ({"sender": "s@odd.example"}, "redirect_to: ben@home.test\n"),
        ({"sender": "s@watched.example"}, "recipient: ben@home.test\n"),
    ],
)
def test_access_tables_route_the_copy_as_they_did_the_original(host, options, wanted):
    host.write(
        """
        smtpd_restriction_classes = watch, strict
        watch = reject_non_fqdn_sender, check_client_access static:{BCC ben@home.test}
        strict = reject_unknown_client_hostname
        smtpd_sender_restrictions =
            check_sender_access regexp:{ {/^/ FILTER amavis:[127.0.0.1]:10026} }
            permit_mynetworks
            inline:{ listed.example=OK, watched.example=watch, far.example=strict,
                {odd.example = REDIRECT ben@home.test} }
            check_sender_access regexp:{ {/^/ FILTER amavis:[127.0.0.1]:10024} }
        """
    )
    assert wanted in host.queued(copy(host.wire().start(), **options))
