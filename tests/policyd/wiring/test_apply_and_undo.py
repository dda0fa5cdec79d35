import json
import os
import shutil
import socket
from pathlib import Path

import pytest

from policyd.sandbox.client import wait_for
from policyd.wiring import PIPE_COMMAND, pipe_command, plan, reinjection
from policyd.wiring.instance import Instance
from tollkit.endpoints import is_answering

PIPED = {"gateway": {"domains": ["home.test", "toll.test"]}}
MAIN_CF = """
# Gr\udcfc\udcdfe
smtpd_milters = inet:127.0.0.1:1
smtpd_milters=
smtpd_recipient_restrictions =
    permit_mynetworks ,
  # reject_unknown_client_hostname,

\treject_unauth_destination
    permit
transport_maps = inline:{ {a.test = smtp:[a.test]} },
receive_override_options = no_milters, no_address_mappings
"""
MASTER_CF = """
MX inet n - n - - smtpd
# -o content_filter=
  -o { smtpd_end_of_data_restrictions = permit } -o smtpd_milters=inet:127.0.0.1:2
OTHER inet n - n - - smtpd -o smtpd_client_restrictions=permit_sasl_authenticated,reject
  -o smtpd_end_of_data_restrictions=
"""


def undone(host):
    after = plan.to_undo(Instance(host.etc), host.config).after
    return tuple(it.text.encode(errors="surrogateescape") for it in (after.main, after.master))


def test_a_running_postfix_is_wired_reloaded_and_restored(host):
    host.start()
    before, settings = host.files(), host.settings()

    shown = host.run("--diff")
    assert host.files() == before
    assert "+smtpd_milters = $mailtoll_milter\n" in shown

    said = host.run("--apply")
    assert "Reloaded Postfix." in said
    assert f"{host.mx}  takes mail from outside: gated" in said
    assert is_answering(endpoint := host.reinjection)
    assert host.send().startswith("451")
    assert host.findings() == []

    wired = host.files()
    assert "Nothing to change." in host.run("--apply")
    assert json.loads(host.mailtoll("postfix-config", "--diff", "--json").stdout)["changed"] == []
    assert "-smtpd_milters = $mailtoll_milter\n" in host.run("--undo", "--diff")
    assert host.files() == wired

    host.run("--undo")
    assert (host.files(), host.settings()) == (before, settings)
    assert not is_answering(endpoint)
    wait_for("the last smtpd of before to end", lambda: host.send().startswith("250"))
    assert "Nothing to change." in host.run("--undo")


def test_a_reload_that_was_missed_is_made_up_for(host):
    host.start().wire()
    assert host.findings() == [f"fault: Postfix does not listen on {host.reinjection}"]
    assert "Reloaded Postfix." in host.run("--apply")
    assert host.findings() == []


@pytest.mark.parametrize("charge_at", ["message", "rcpt"])
@pytest.mark.parametrize("style", ["plain", "CRLF", "no final newline"])
def test_however_the_files_are_written_undo_gives_back_every_byte(host, style, charge_at):
    host.configure(gate={"charge_at": charge_at}, **PIPED)
    host.write(MAIN_CF, MASTER_CF)
    for path in (host.main_cf, host.master_cf):
        text = path.read_text(errors="surrogateescape")
        host.put(path, {"plain": text, "CRLF": text.replace("\n", "\r\n")}.get(style, text[:-1]))
    before = host.files()

    wired = host.wire().files()

    assert [it for it in host.findings() if it.startswith("fault") and "nobody" not in it] == []
    assert host.settings()
    assert host.wire().files() == wired
    assert style != "CRLF" or not any(b"\n" in it.replace(b"\r\n", b"") for it in wired)
    assert undone(host) == before


def test_no_limit_or_protocol_setting_and_no_routing_changes_on_the_postfix_route(host):
    host.write("milter_protocol = 2\nmessage_size_limit = 90000000\nrecipient_delimiter = -")
    before = set(host.postconf("-n").splitlines())
    changed = {it.split()[0] for it in set(host.wire().postconf("-n").splitlines()) ^ before}
    assert {it for it in changed if not it.startswith("mailtoll_")} == {
        "smtpd_recipient_restrictions",
        "smtpd_end_of_data_restrictions",
        "smtpd_restriction_classes",
        "smtpd_milters",
        "smtpd_milter_maps",
    }
    assert "pipe" not in host.postconf("-M").split()


@pytest.mark.parametrize("applies_again", [False, True])
def test_the_admins_later_edits_outlive_undo(host, applies_again):
    def edit():
        milters = host.postconf("-h", "smtpd_milters")
        host.postconf("-e", f"smtpd_milters = {milters} inet:127.0.0.1:9", "biff = no")
        host.postconf("-e", "smtpd_recipient_restrictions = reject_unknown_sender_domain")
        host.postconf("-P", f"{host.other}/inet/smtpd_helo_required=yes")
        host.postconf("-Me", "late/unix=late unix - - n - - smtp")
        host.postconf("-F", "*/*/process_limit=7")  # rewrites every entry

    master_cf = MASTER_CF.replace(" -o smtpd_milters=inet:127.0.0.1:2", "")
    host.write("", master_cf)
    edit()
    wanted = host.settings()
    host.write("", master_cf)
    host.wire()
    edit()
    if applies_again:
        assert host.wire().postconf("-h", "smtpd_milters") == "inet:127.0.0.1:9, $mailtoll_milter"

    host.run("--undo")

    assert host.settings() == wanted
    assert b"mailtoll_" not in b"".join(host.files())


def test_a_layout_that_postconf_has_changed_is_left_alone(host):
    host.write(MAIN_CF, MASTER_CF)
    host.wire().postconf("-F", f"{host.reinjection}/inet/chroot=n", f"{host.mx}/inet/chroot=n")
    host.postconf("-e", "biff = no")
    assert host.files() == host.wire().files()


def test_links_modes_and_owners_stay_and_postfix_need_not_run(host):
    real = Path(shutil.move(host.main_cf, host.home / "kept-in-git.cf"))
    host.main_cf.symlink_to(real)
    shutil.chown(real, group="postfix")
    real.chmod(0o640)

    assert "Postfix is not running" in host.run("--apply")

    assert host.main_cf.is_symlink()
    assert (real.stat().st_mode & 0o777, real.group()) == (0o640, "postfix")
    assert "mailtoll" in real.read_text()


def test_when_postfix_check_fails_everything_is_put_back(host):
    host.configure(**PIPED)
    host.put(host.master_cf, host.master_cf.read_text().replace("postlog ", "#postlog "))
    hidden = Path(shutil.copy(PIPE_COMMAND, host.home / "hidden"))
    hidden.chmod(0o700)

    said = host.refusal("--apply", "--pipe", hidden)

    assert "everything is put back, since `postfix check` failed" in said
    assert sorted(it.name for it in host.etc.iterdir()) == ["main.cf", "master.cf"]
    (host.home / "mail.log").unlink(missing_ok=True)  # it has the fatal error


def test_a_pipe_command_that_its_user_cannot_run_is_copied_and_the_copy_removed(host):
    host.configure(**PIPED)
    hidden = Path(shutil.copy(PIPE_COMMAND, host.home / "hidden"))
    hidden.chmod(0o700)

    host.run("--apply", "--pipe", hidden)

    user, copy = pipe_command.current(Instance(host.etc))
    assert (user, copy.parent, copy.read_bytes()) == ("nobody", host.etc, hidden.read_bytes())
    assert not [it for it in host.findings() if "cannot run" in it]
    assert "Nothing to change." in host.mailtoll("postfix-config", "--apply").output
    host.run("--undo")
    assert not copy.exists()


def test_the_port_is_one_that_nobody_has_and_then_stays(host):
    first = reinjection.first_choice(host.etc)
    host.write(
        f"content_filter = smtp:127.0.0.1:{first + 1}",
        f"MX inet n - n - - smtpd\n{first + 2} inet n - n - - smtpd",
    )
    with socket.create_server(("127.0.0.1", first)):
        host.run("--apply")
    assert host.reinjection.port == first + 3
    host.configure(gate={"observe": True})
    assert host.wire().reinjection.port == first + 3
    with socket.create_server(("127.0.0.1", first + 3)):
        host.run("--apply")
    assert host.reinjection.port == first
    assert reinjection.first_choice(Path("/etc/postfix")) == 10047


def test_a_host_without_ipv4_gets_the_other_loopback_address(host):
    host.write("inet_protocols = ipv6\ninet_interfaces = all\nmynetworks =")
    assert "\n+[::1]:" in host.run("--diff")


@pytest.mark.parametrize(
    ("main_cf", "master_cf", "sections", "cause"),
    [
        ("virtual_mailbox_domains =", "", {}, "but Postfix takes no mail for it"),
        ("mydestination = toll.test", "", PIPED, "main.cf, line 18); to gate the users"),
        ("", "-o smtpd_proxy_filter=127.0.0.1:1", {}, "master.cf, line 7) hides each message"),
        ("milter_mail_macros = i\nsmtpd_sasl_auth_enable = yes", "", {}, "add {auth_authen}"),
        ("", "-o cleanup_service_name=gone", {}, "line 7) names no service"),
        ("", "-o smtpd_client_restrictions=reject", {}, "no smtpd service that takes mail"),
        ("virtual_mailbox_domains = hash:/nowhere", "", {}, "/nowhere"),
        ("", "\nbroken", {}, "bad field count"),
        ("", "\n25 inet n - y - - smtpd", {"milter": {"listen": "unix:/run/m"}}, "line 8: this"),
    ],
)
def test_what_cannot_be_done_safely_is_refused(host, main_cf, master_cf, sections, cause):
    host.configure(**sections)
    host.write(main_cf, f"MX inet n - n - - smtpd {master_cf}")
    assert cause in host.refusal("--apply")
    (host.home / "mail.log").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--apply", "--undo"], "either --apply or --undo"),
        (["--apply", "main.cf"], "leave main.cf out"),
        (["--force"], "go with --apply"),
        (["--apply", "--user=nemo"], "there is no user nemo"),
        (["--apply", "--user=root"], "runs no pipe command as root"),
        (["--apply", "--user=nobody", "--pipe=/nowhere"], "there is no such file"),
    ],
)
def test_wrong_options_are_named(host, options, cause):
    host.configure(**PIPED)
    done = host.mailtoll("postfix-config", *options)
    assert done.exit_code
    assert cause in done.output


def test_only_root_may_apply(host):
    os.seteuid(1)
    try:
        done = host.mailtoll("postfix-config", "--apply")
    finally:
        os.seteuid(0)
    assert "use sudo" in done.output
