"""Each thing is broken in a copy of a working set-up, and the doctor must name it."""

import json
import os
import shutil
import subprocess
import tomllib
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from policyd.cli import main
from policyd.config import Config
from policyd.operations.doctor import network
from tests.support.servers import free_endpoint, small_disk
from tollkit import settings


@pytest.fixture
def doctor(sandbox):
    """Takes the area, and settings to change by section. Returns the findings as text."""

    def examine(area, **sections):
        values = tomllib.loads((sandbox.directory / "mailtoll.toml").read_text())
        for name, changes in sections.items():
            values[name] = values.get(name, {}) | changes
        (path := sandbox.directory / "changed.toml").write_text(settings.render(Config, values))
        done = CliRunner().invoke(main, ["--config", str(path), "doctor", area, "--json"])
        findings = json.loads(done.stdout)
        assert done.exit_code == any(it["level"] == "fault" for it in findings)
        assert all(it["fix"] for it in findings)
        return "\n".join(f"{it['level']}: {it['what']}" for it in findings)

    return examine


@pytest.fixture
def postfix(sandbox, tmp_path):
    for name in ("main.cf", "master.cf"):
        shutil.copy2(sandbox.directory / "postfix" / name, tmp_path)
    return tmp_path


@contextmanager
def mode(path, bits):
    before = path.stat().st_mode
    path.chmod(bits)
    try:
        yield
    finally:
        path.chmod(before)


def settle(path):
    os.utime(path, (0, 0))  # or Postfix waits for the writer to finish


def test_a_working_gateway_has_no_fault(sandbox):
    done = sandbox.mailtoll("doctor")
    assert (done.returncode, done.stderr) == (0, "")
    assert {line.split()[0] for line in done.stdout.splitlines()} == {"ok"}


def test_a_fault_is_printed_with_its_fix(sandbox):
    with mode(sandbox.directory / "keys/gateway.key", 0o644):
        done = sandbox.mailtoll("doctor", "keys")
    assert done.returncode == 1
    assert "gateway.key is not private\n         Fix: chmod o= " in done.stdout


@pytest.mark.parametrize(
    ("line", "finding"),
    [
        ("smtpd_relay_restrictions = permit, reject", "fault: Postfix is an open relay"),
        ("mynetworks = 0.0.0.0/0", "fault: mynetworks makes Postfix an open relay"),
        ("mydestination = mail.test", "fault: mail.test is in mydestination"),
        ("virtual_mailbox_domains =", "fault: Postfix takes no mail for mail.test"),
        ("virtual_mailbox_maps = inline:{a@b=c}", "warning: virtual_mailbox_maps may not know"),
        ("transport_maps =", "fault: mail for mail.test goes to virtual, past the gate"),
        ("virtual_alias_maps =", "fault: abuse@mail.test leads nowhere"),
        ("smtpd_recipient_restrictions =", "fault: smtpd_recipient_restrictions does not ask"),
        ("smtpd_end_of_data_restrictions =", "fault: smtpd_end_of_data_restrictions does not ask"),
        ("smtpd_recipient_restrictions = permit, POLICY", "fault: a permit in smtpd_recipient_r"),
        (
            "smtpd_recipient_restrictions = POLICY, reject_invalid_hostname",
            "after it was paid",
        ),
        (
            "smtpd_recipient_restrictions = POLICY\nsmtpd_policy_service_default_action = DUNNO",
            "is down, Postfix answers DUNNO",
        ),
        ("smtpd_milters =", "fault: smtpd_milters does not name the milter"),
        ("smtpd_milters = { MILTER, default_action=accept }", "fault: the milter fails open"),
        ("smtpd_milters = MILTER\nmilter_default_action = accept", "fault: the milter fails open"),
        ("mailtoll_destination_recipient_limit = 50", "fault: the pipe may get several recipients"),
        ("message_size_limit = 1000000", "warning: Postfix takes smaller mail"),
    ],
)
def test_a_wrong_line_in_main_cf_is_named(sandbox, doctor, postfix, line, finding):
    config = Config.load(sandbox.directory / "mailtoll.toml")
    line = line.replace("POLICY", f"check_policy_service inet:{config.policy.listen}")
    lines = line.replace("MILTER", str(config.milter.listen)).splitlines()
    subprocess.run(["postconf", "-c", postfix, "-e", *lines], check=True)
    settle(postfix / "main.cf")
    assert finding in doctor("postfix", paths={"postfix": str(postfix)})


@pytest.mark.parametrize(
    ("old", "new", "finding"),
    [
        ("mailtoll  unix", "other  unix", "master.cf has no mailtoll pipe"),
        (" null_sender=", "", "the pipe turns the null sender into an address"),
        ("flags=R", "flags=FR", "the pipe alters messages"),
        (" ${client_helo}", "", "the pipe's arguments are wrong"),
        ("/mailtoll-pipe", "/missing", "nobody cannot run"),
        ("user=nobody", "user=daemon", "daemon cannot use"),
        ("inet n - n", "inet n - y", "smtpd's chroot hides unix:"),
    ],
)
def test_a_wrong_word_in_master_cf_is_named(doctor, postfix, old, new, finding):
    master = postfix / "master.cf"
    master.write_text(master.read_text().replace(old, new))
    settle(master)
    assert f"fault: {finding}" in doctor("postfix", paths={"postfix": str(postfix)})


def test_a_missing_postfix_is_named(doctor, tmp_path):
    assert "paths.postfix is" in doctor("postfix", paths={"postfix": str(tmp_path)})


@pytest.mark.parametrize(("bits", "finding"), [(0o666, "any user can"), (0o600, "Postfix cannot")])
def test_a_socket_with_the_wrong_mode_is_named(sandbox, doctor, bits, finding):
    with mode(Config.load(sandbox.directory / "mailtoll.toml").milter.listen.path, bits):
        assert f"fault: {finding} use unix:" in doctor("sockets")


@pytest.mark.parametrize(
    ("record", "finding"),
    [
        ("mail.test MX 10 elsewhere.test.", "no MX record of mail.test names mx.mail.test"),
        ("mx.mail.test NXDOMAIN", "mx.mail.test has no address"),
        ("mail.test MX 10 mx.mail.test.", "mail.test does not have exactly one SPF record"),
        ('mailtoll._domainkey.mail.test TXT "v=DKIM1; p=AAAA"', "the DKIM key of mail.test is"),
        ("_dmarc.mail.test NXDOMAIN", "mail.test has no usable DMARC record"),
        ("mail.test SERVFAIL", "DNS fails"),
    ],
)
def test_a_wrong_record_is_named(sandbox, doctor, record, finding):
    sandbox.dns.add(record)
    try:
        assert f"fault: {finding}" in doctor("dns")
    finally:
        sandbox.dns.file.unlink()


def test_the_printed_records_satisfy_the_doctor(sandbox, doctor, dns):
    dns.add(sandbox.mailtoll("dns").stdout + "mx.mail.test. A 127.0.0.1")
    assert doctor("dns", dns={"nameservers": [str(dns.endpoint)]}) == ""


@pytest.mark.parametrize(
    ("area", "sections", "finding"),
    [
        ("sockets", {"policy": {"listen": "inet:127.0.0.1:1"}}, "nothing answers on 127.0.0.1:1"),
        ("keys", {"paths": {"keys": "nowhere"}}, "gateway.key"),
        ("database", {"paths": {"state": "nowhere"}}, "is missing or empty"),
        ("database", {"gateway": {"postmaster": "bob@mail.test"}}, "which has no mailbox"),
        ("disk", {"limits": {"held_bytes": "900000GB"}}, "which unpaid mail could fill"),
        ("rails", {"lnd": {"address": "127.0.0.1:1"}}, "LND"),
        ("rails", {"lnd": {"macaroon": "nowhere"}}, "nowhere"),
        ("rails", {"stripe": {"webhook_secret_file": "nowhere"}}, "nowhere is missing"),
        ("rails", {"lightning": {"node": "none"}, "stripe": {"enabled": False}}, "no way to pay"),
        ("routes", {"letters": {"relay": "127.0.0.1:1"}}, "no letter can leave"),
        ("routes", {"route": {"dovecot": {"address": "inet:127.0.0.1:1"}}}, "127.0.0.1:1"),
    ],
)
def test_a_wrong_setting_is_named(doctor, area, sections, finding):
    assert finding in doctor(area, **sections)


@pytest.mark.parametrize(
    ("switch", "finding"), [("lnd/locked", "locked"), ("stripe/down", "Stripe")]
)
def test_a_rail_that_is_down_is_named(sandbox, doctor, switch, finding):
    with sandbox.switched(switch):
        assert finding in doctor("rails")


def test_a_swarm_that_cannot_be_reached_is_named(doctor, monkeypatch):
    monkeypatch.setattr(network, "SWARM_SECONDS", 1)
    nowhere = {"bootstrap": [str(free_endpoint())]}
    assert "fault: no daemon could reach the gateway" in doctor("swarm", swarm=nowhere)


def test_a_full_disk_is_named(doctor, tmp_path):
    with small_disk(tmp_path):
        assert "so mail will be deferred" in doctor("disk", paths={"state": str(tmp_path)})
