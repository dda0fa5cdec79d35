import json
import os
import signal
import subprocess

import pytest
from click.testing import CliRunner

from pipe_transport.wire.keys import Identity
from policyd.cli import main
from policyd.sandbox.client import http, wait_for
from tests.support.mail import compose
from tests.support.sandbox import BIN, is_alive, run, started
from tests.support.servers import free_endpoint
from tollkit.endpoints import is_answering, listening

KEY = Identity(bytes(32)).public.hex


def mailtoll(config, *arguments):
    return CliRunner().invoke(main, ["--config", str(config), *arguments], catch_exceptions=False)


def test_init_makes_private_keys_and_never_replaces_anything(tmp_path):
    config = tmp_path / "new/mailtoll.toml"
    first = mailtoll(config, "init", "--domain", "Example.org")
    files = {path: path.read_bytes() for path in [config, *config.parent.glob("keys/*")]}

    second = mailtoll(config, "init", "--domain", "other.org")

    assert "mailtoll._domainkey.example.org. TXT" in mailtoll(config, "dns").output
    assert first.exit_code == 0
    assert second.output.startswith("Kept")
    assert all(path.read_bytes() == content for path, content in files.items())
    assert (config.parent / "keys/gateway.key").stat().st_mode & 0o777 == 0o600
    assert mailtoll(config, "mailbox", "list").output == "No mailboxes yet.\n"


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["init"], "--domain example.org"),
        (["init", "--domain", "a b"], "is not a domain name"),
        (["serve"], "create it with `mailtoll init`"),
    ],
)
def test_a_wrong_start_says_what_to_do(tmp_path, arguments, advice):
    result = mailtoll(tmp_path / "mailtoll.toml", *arguments)
    assert result.exit_code != 0
    assert advice in result.output
    assert not list(tmp_path.iterdir())


def test_mailboxes_are_added_listed_and_removed(gateway):
    assert (
        mailtoll(gateway.path, "mailbox", "add", "Admin", KEY).output == "Added admin@mail.test.\n"
    )
    listed = json.loads(mailtoll(gateway.path, "mailbox", "list", "--json").output)
    assert listed[0] == {
        "address": "admin@mail.test",
        "gated": True,
        "price": 100,
        "route": "hyperswarm",
        "waiting": 0,
        "pubkey": KEY,
    }
    assert KEY in mailtoll(gateway.path, "mailbox", "list").output
    assert mailtoll(gateway.path, "mailbox", "remove", "admin@mail.test").exit_code == 0
    assert gateway.ask("bob@x.example", "admin@mail.test").startswith("550")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["add", "alice", KEY], "alice@mail.test is taken"),
        (["add", "postmaster", KEY], "reserved"),
        (["add", "erin@other.test", KEY], "other.test is not gated here"),
        (["add", "erin", "abc"], "64 hexadecimal digits"),
        (["remove", "erin"], "there is no mailbox erin@mail.test"),
        (["remove", "alice+x@mail.test"], "there is no mailbox"),
    ],
)
def test_a_wrong_mailbox_command_names_the_cause(gateway, arguments, cause):
    result = mailtoll(gateway.path, "mailbox", *arguments)
    assert result.exit_code != 0
    assert cause in result.output


def test_removing_a_mailbox_with_waiting_mail_takes_force(gateway):
    gateway.pay(gateway.send("bob@x.example", compose("bob@x.example")))
    assert "--force" in mailtoll(gateway.path, "mailbox", "remove", "alice").output
    assert mailtoll(gateway.path, "mailbox", "remove", "alice", "--force").exit_code == 0
    assert gateway.rows("letters")[-1]["kind"] == "failure"


def test_postfix_reads_the_printed_lines_as_they_were_meant(make_gateway, tmp_path):
    gateway = make_gateway(
        gateway={"domains": ["mail.test", "bücher.test"]},
        milter={"listen": "unix:/var/spool/postfix/mailtoll/milter"},
    )
    for name in ("main.cf", "master.cf"):
        printed = mailtoll(gateway.path, "postfix-config", name)
        (tmp_path / name).write_text(printed.stdout)
        os.utime(tmp_path / name, (0, 0))
    assert 'milter.socket_group = "postfix"' in printed.stderr

    read = subprocess.run(
        ["/usr/sbin/postconf", "-c", tmp_path, "-n"], capture_output=True, text=True
    )

    assert read.stderr == ""
    assert "smtpd_milters = { unix:mailtoll/milter, default_action=tempfail, " in read.stdout
    assert "smtpd_recipient_restrictions = check_policy_service inet:127.0.0.1:10045" in read.stdout
    for domain in ("xn--bcher-kva.test", "bücher.test"):
        assert f"{domain}=mailtoll:" in read.stdout


@pytest.fixture
def servable(make_gateway):
    return make_gateway(
        policy={"listen": str(free_endpoint())},
        milter={"listen": str(free_endpoint())},
        web={"listen": str(free_endpoint())},
        metrics={"listen": str(free_endpoint())},
        swarm={"bootstrap": [str(free_endpoint())], "host": "127.0.0.1"},
    )


def test_serve_runs_four_processes_replaces_a_dead_one_and_stops_them_all(servable, tmp_path):
    log, config = tmp_path / "log", servable.config
    with started(BIN / "mailtoll", "--config", servable.path, "serve", log=log) as serve:

        def children():
            return subprocess.getoutput(f"cat /proc/{serve.pid}/task/*/children").split()

        wait_for("serve", lambda: "mailtoll info: serving" in log.read_text())
        first = children()
        assert len(first) == 4
        os.kill(int(first[0]), signal.SIGKILL)
        wait_for("a restart", lambda: log.read_text().count("info: serving") == 6)
        assert is_answering(config.policy.listen)
        assert http("GET", f"http://{config.web.listen}/api/gateway").status == 200
        last = children()

    assert serve.returncode == 0
    assert not any(map(is_alive, last))
    assert "check lnd.tls_cert" in log.read_text()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("role", ["policy", "milter", "web"])
def test_a_port_in_use_is_a_plain_error(servable, role):
    endpoint = getattr(servable.config, role).listen
    with listening(endpoint):
        result = run("mailtoll", "--config", servable.path, "serve", role)
    assert result.returncode == 1
    assert result.stderr == f"Error: cannot listen on {endpoint}: Address already in use\n"
