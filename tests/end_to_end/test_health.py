"""`status`, `doctor` and /readyz, where each process has a user of its own."""

import json
import os
import signal
import socketserver
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from click.testing import CliRunner

from policyd.cli import main
from policyd.operations import health
from policyd.operations.doctor.access import is_allowed, user_of
from policyd.roles import ROLES
from policyd.sandbox.client import wait_for
from tests.support.sandbox import run
from tests.support.users import GROUP, UIDS, SeparateUsers


@pytest.fixture(scope="module")
def host():
    with SeparateUsers.running() as running:
        yield running
        assert "Traceback" not in "".join(running.logs().values())


def mailtoll(host, *arguments, config=None):
    return CliRunner().invoke(main, ["--config", str(config or host.path), *arguments])


def down(parts):
    return [name for name, is_up in parts.items() if not is_up]


@contextmanager
def changed(path, mode=None, group=-1):
    before = path.stat()
    os.chown(path, -1, group)
    path.chmod(before.st_mode if mode is None else mode)
    try:
        yield
    finally:
        os.chown(path, -1, before.st_gid)
        path.chmod(before.st_mode)


@contextmanager
def impostor(path, words):
    """Takes the place of the socket, and says the same to everyone."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.sendall(words)
            self.request.recv(1000)

    real = path.rename(path.with_name("aside"))
    with socketserver.UnixStreamServer(str(path), Handler) as server:
        path.chmod(0o660)
        os.chown(path, real.stat().st_uid, real.stat().st_gid)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield
        finally:
            server.shutdown()
            real.replace(path)


def test_it_is_ready_although_the_web_user_may_not_open_the_other_sockets(host):
    web = user_of(host.config, "web")
    assert (web.uid, web.groups) == (UIDS["web"], (GROUP,))
    for name in ("policy", "milter", "signer.sock", "lmtp"):
        assert not is_allowed(web, host.home / "run" / name, os.W_OK)
    ready = host.private("/readyz")
    assert (ready.status, set(ready.json)) == (200, {*ROLES, "database"})
    assert mailtoll(host, "status").exit_code == 0
    done = run("mailtoll", "--config", host.path, "doctor", "sockets", "keys", "database")
    assert done.stdout.split() == ["ok", "sockets", "ok", "keys", "ok", "database"]


@pytest.mark.parametrize("role", ROLES)
def test_a_process_that_hangs_is_down_until_it_goes_on(host, role):
    commands = (("status", "--json"), ("doctor", "sockets"))
    os.kill(host.pids[role], signal.SIGSTOP)
    try:
        with ThreadPoolExecutor() as pool:
            asked = pool.map(lambda it: run("mailtoll", "--config", host.path, *it), commands)
            if role != "web":  # which serves /readyz
                ready = host.private("/readyz")
                assert (ready.status, down(ready.json)) == (503, [role])
            status, doctor = asked
    finally:
        os.kill(host.pids[role], signal.SIGCONT)
    assert (status.returncode, down(json.loads(status.stdout)["up"])) == (1, [role])
    assert "gave no answer in 3 seconds" in json.loads(status.stdout)["causes"][role]
    assert doctor.returncode == 1
    assert doctor.stdout.startswith(f"fault    sockets: {role}: ")
    wait_for("it to be ready", lambda: host.private("/readyz").status == 200)


@pytest.mark.parametrize(
    ("name", "role"),
    [("policy", "policy"), ("milter", "milter"), ("signer.sock", "signer"), ("lmtp", "signer")],
)
def test_a_listener_that_answers_nonsense_is_down(host, name, role):
    with impostor(host.home / "run" / name, b"* OK IMAP ready\r\n"):
        assert down(host.private("/readyz").json) == [role]
        done = mailtoll(host, "status")
    assert done.exit_code == 1
    assert f"{role:10} DOWN: unix:{host.home}/run/{name} answers nonsense: '* OK" in done.stdout


def test_another_web_server_is_not_taken_for_ours(host):
    text = host.path.read_text().replace(str(host.config.web.listen), "other")
    text = text.replace(str(host.config.metrics.listen), "127.0.0.1:1")
    (path := host.home / "changed.toml").write_text(
        text.replace('"other"', f'"{host.config.metrics.listen}"')
    )
    assert "answers nonsense: 'HTTP/1.0 404" in mailtoll(host, "status", config=path).stdout


def test_a_policy_service_that_is_not_ours_is_down(host):
    with impostor(host.home / "run/policy", b"action=DUNNO\n\n"):
        hidden = (ask := host.config.health_socket("policy")).rename(host.home / "run/hidden")
        try:
            assert "policy     DOWN: another program" in mailtoll(host, "status").stdout
        finally:
            hidden.rename(ask)


def test_a_process_that_cannot_reach_the_database_is_down_although_root_can(host):
    with changed(host.home / "state", 0o700):
        assert host.private("/readyz").status == 503
        parts = json.loads(mailtoll(host, "status", "--json").stdout)["up"]
        assert set(down(parts)) == set(ROLES)
    assert host.private("/readyz").status == 200


@pytest.mark.parametrize(
    ("name", "change", "area", "finding"),
    [
        ("run/policy", {"group": GROUP}, "sockets", "Postfix cannot use unix:"),
        ("run/lmtp", {"group": GROUP}, "sockets", "Postfix cannot use unix:"),
        ("run/signer.sock", {"group": GROUP}, "sockets", "the pipe's user daemon cannot use unix:"),
        ("run", {"mode": 0o3751}, "sockets", "{policy} cannot make the socket of policy in "),
        (
            "run/milter.ask",
            {"mode": 0o600},
            "sockets",
            "/readyz cannot ask milter: {web} cannot use ",
        ),
        ("keys/secret.key", {"mode": 0o600}, "keys", "{milter} cannot read "),
        ("keys/dkim.pem", {"mode": 0o600}, "keys", "{web} cannot read "),
        ("keys/gateway.key", {"mode": 0o200}, "keys", "{signer} cannot read "),
        ("mailtoll.toml", {"mode": 0o600}, "keys", "{policy} cannot read "),
        ("state/mailtoll.sqlite3", {"mode": 0o640}, "database", "{policy} cannot write to "),
        ("state/mailtoll.sqlite3-shm", {"mode": 0o440}, "database", "{policy} cannot write to "),
    ],
)
def test_what_is_open_to_root_alone_is_named(host, name, change, area, finding):
    with changed(host.home / name, **change):
        said = mailtoll(host, "doctor", area).stdout
    users = {role: f"uid {uid}" for role, uid in UIDS.items()}
    assert f"{finding.format(**users)}{host.home / name}\n" in said


def test_a_route_is_tried_as_the_signer(host):
    route = f'\n[route.store]\naddress = "unix:{host.home}/run/policy.other"\n'
    (path := host.home / "changed.toml").write_text(host.path.read_text() + route)
    with socketserver.UnixStreamServer(f"{host.home}/run/policy.other", None):
        (host.home / "run/policy.other").chmod(0o600)
        said = mailtoll(host, "doctor", "routes", config=path).stdout
    assert f"as uid {UIDS['signer']}: the mail server at unix:" in said
    assert "Permission denied" in said


def test_a_database_that_hangs_fails_within_the_deadline(make_gateway, monkeypatch):
    monkeypatch.setattr(health, "ANSWER_SECONDS", 0.2)
    with socketserver.TCPServer(("127.0.0.1", 0), None) as silent:
        gateway = make_gateway()
        url = f"postgresql://toll@127.0.0.1:{silent.server_address[1]}/toll"
        database = gateway.config.database.model_copy(update={"url": url})
        other = type(gateway)(gateway.config.model_copy(update={"database": database}))
        assert health.troubles(other)["database"].endswith("gave no answer in 0.2 seconds")


def test_the_questions_leave_nothing_behind():
    def dump():
        with closing(sqlite3.connect(host.home / "state/mailtoll.sqlite3")) as database:
            return list(database.iterdump())

    with SeparateUsers.running() as host:
        before = dump(), host.logs()
        assert host.private("/readyz").status == 200
        assert mailtoll(host, "status").exit_code == 0
        assert mailtoll(host, "doctor", "sockets", "database").exit_code == 0
        host.stop()  # which writes out whatever was only counted
        assert (dump(), host.logs()) == before
