"""The milter's part is played by a server that hangs up, which counts as down."""

import pytest

from policyd.wiring import services
from policyd.wiring.instance import Instance
from policyd.wiring.services import Role
from tests.support.bare_postfix import OFFICE
from tests.support.servers import free_endpoint

RETURN = "-o content_filter= -o receive_override_options=no_address_mappings"
CLOSED = "-o smtpd_recipient_restrictions=permit_mynetworks,reject"
LOGINS = "-o smtpd_relay_restrictions=permit_sasl_authenticated,reject"
XFORWARD = "-o smtpd_authorized_xforward_hosts=10.0.0.9"


@pytest.fixture
def theirs(host):
    """Another milter, as main.cf names it, and its calls."""
    endpoint = free_endpoint()
    return f"{{ inet:{endpoint}, default_action=accept }}", host.callers(endpoint)


@pytest.mark.parametrize(
    ("main_cf", "options", "theirs_runs"),
    [
        ("smtpd_milters = THEIRS\nmilter_default_action = accept\nmilter_protocol = 2", "", True),
        ("smtpd_milters = THEIRS\nnon_smtpd_milters = $smtpd_milters", "", True),
        ("non_smtpd_milters = THEIRS\nsmtpd_milters = ${non_smtpd_milters}", "", True),
        ("mine = THEIRS", "-o smtpd_milters=$mine", True),
        ("smtpd_milters = THEIRS", "-o smtpd_milters=", False),
        ("smtpd_milters = THEIRS\nreceive_override_options = no_milters", "", False),
        ("smtpd_milters = THEIRS", "-o receive_override_options=no_milters", False),
        ("smtpd_milter_maps = cidr:{ {192.0.2.0/24 THEIRS} }", "", True),
        ("smtpd_milters = THEIRS\nsmtpd_milter_maps = inline:{ 192.0.2.1=DISABLE }", "", False),
    ],
)
def test_no_stranger_gets_past_it_and_the_admins_milters_run_as_before(
    host, theirs, main_cf, options, theirs_runs
):
    name, calls = theirs
    host.write(main_cf.replace("THEIRS", name), f"MX inet n - n - - smtpd {options}")
    before = host.postconf("-xh", "non_smtpd_milters")
    host.answering("DUNNO")
    host.wire().start()

    assert host.send().startswith("451")

    # Before XCLIENT, the client is one that no table lists.
    assert bool(calls) == theirs_runs or "DISABLE" in main_cf
    assert host.postconf("-xh", "non_smtpd_milters").strip(", ") == before
    assert host.findings() == []


def test_trusted_clients_pass_while_it_is_down_and_still_meet_the_admins_milter(host, theirs):
    host.configure(gate={"backup_mx": ["10.0.0.2"], "trusted_networks": ["127.0.0.1"]})
    host.answering("DUNNO")
    ours = host.callers(host.milter)
    host.wire().postconf("-e", f"smtpd_milters = {theirs[0]}, $mailtoll_milter")
    host.start()
    assert host.send(client=OFFICE).startswith("250")
    assert len(ours) == len(theirs[1]) > 0
    assert host.send(client="10.0.0.2").startswith("451")


def test_submission_asks_it_but_does_not_wait_and_a_filters_return_asks_nobody(host):
    back = free_endpoint()
    host.write(
        "content_filter = smtp:[127.0.0.1]:10024",
        f"""
        MX inet n - n - - smtpd
        OTHER inet n - n - - smtpd {CLOSED} -o smtpd_milters=
        {back} inet n - n - - smtpd {RETURN}
        """,
    )
    requests, calls = host.answering("DUNNO"), host.callers(host.milter)
    host.wire().start()
    assert host.send(at=host.other, client=OFFICE).startswith("250")
    assert calls
    asked = len(requests), len(calls)
    assert host.send(at=back).startswith("250")
    assert (len(requests), len(calls)) == asked
    assert host.findings() == []


def test_behind_postscreen_it_is_on_the_service_that_gets_the_clients(host):
    host.write(
        "postscreen_cache_map =\nmynetworks = 127.0.0.1",
        "MX inet n - n - 1 postscreen\nsmtpd pass - - n - - smtpd -o smtpd_milters=",
    )
    host.answering("DUNNO")
    assert host.wire().start().send().startswith("451")


@pytest.mark.parametrize(
    ("service", "options", "has_filter", "role"),
    [
        ("2525", "", False, Role.MX),
        ("2525", "-o content_filter=", True, Role.MX),
        ("127.0.0.1:2525", "-o receive_override_options=no_milters", False, Role.MX),
        ("127.0.0.1:2525", "-o smtpd_upstream_proxy_protocol=haproxy", True, Role.MX),
        ("192.0.2.1:25", CLOSED, False, Role.MX),
        ("submission", "", False, Role.SUBMISSION),
        ("192.0.2.1:465", "-o content_filter=", True, Role.SUBMISSION),
        ("2525", f"{LOGINS} -o smtpd_sasl_auth_enable=yes", True, Role.SUBMISSION),
        ("2525", CLOSED, False, Role.SUBMISSION),
        ("127.0.0.1:10025", "", True, Role.FILTER_RETURN),
        ("[::1]:10025", RETURN, False, Role.FILTER_RETURN),
        ("10.0.0.1:10025", CLOSED, True, Role.FILTER_RETURN),
        ("10025", f"{RETURN} {XFORWARD}", True, Role.FILTER_RETURN),
        ("localhost:10025", f"-o content_filter=second: {XFORWARD}", True, Role.FILTER_RETURN),
    ],
)
def test_services_are_told_apart(host, service, options, has_filter, role):
    mx = "smtp inet n - n - - smtpd" + " -o content_filter=scan:" * has_filter
    host.write("inet_interfaces = all", f"{service} inet n - n - - smtpd {options}\n{mx}")
    for _ in ("before the wiring", "after it"):
        roles = {it.name: its for it, its in services.classify(Instance(host.etc))}
        assert (roles["smtp"], roles[service]) == (Role.MX, role)
        host.wire()
    assert not [it for it in host.findings() if it.startswith("fault")]
