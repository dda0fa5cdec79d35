"""A release takes mail and money. Then today's code takes over, one part at a time."""

import json
import os
import shutil
import signal
import subprocess
import tarfile
from contextlib import contextmanager

import pytest
from sqlalchemy import MetaData, create_engine, select

from policyd.roles import ROLES
from policyd.sandbox.client import Sandbox, http, link_in, wait_for
from tests.support.mail import ALICE, compose, stranger
from tests.support.sandbox import Running, is_alive, started
from tests.upgrade.releases import TODAY

pytestmark = [pytest.mark.both_databases, pytest.mark.timeout(900)]

BODY = b"Bytes that no decoder keeps: \xff\xfe\r\n"
BOB_KEY = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
FILLED = {
    *("mailboxes", "whitelist", "tokens", "invites", "parcels", "bodies", "holds", "invoices"),
    *("payments", "stamps", "ledger", "deliveries", "letters", "verdicts", "counters"),
}
VIEWS = [
    *("/api/inbox?folder=*", "/api/gate", "/api/inbox?folder=*&q=zebra", "/api/folders"),
    *("/api/threads", "/api/gate/whitelist", "/api/gate/blocklist", "/api/gate/rules"),
    *("/api/gate/addresses", "/api/contacts"),
]


class Installed(Running):
    """The sandbox of a release, or of today."""

    api = Sandbox.api  # a release's answers need not fit today's description

    @classmethod
    @contextmanager
    def of(cls, installation, directory, url):
        ready, log = directory / "sandbox.json", directory.with_suffix(".log")
        command = [installation.program("mailtoll"), "sandbox", "up", directory]
        with started(*command, *([f"--set=database.url={url}"] if url else []), log=log) as process:
            wait_for("the sandbox", lambda: ready.exists() or process.poll() is not None)
            assert ready.exists(), log.read_text()
            yield cls(directory, json.loads(ready.read_text()))

    def stop(self, *roles):
        """For good, once their configuration is out of the sandbox's sight."""
        pids = list(map(self.pid, roles))
        for pid in pids:
            os.kill(pid, signal.SIGTERM)
        wait_for(f"{roles} to end", lambda: not any(map(is_alive, pids)))


def mailtoll(installation, config, *words):
    command = [installation.program("mailtoll"), "--config", config, *words]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def rows(where):
    """Every table of a SQLite file or a PostgreSQL URL, read without any mailtoll."""
    is_url = isinstance(where, str)
    engine = create_engine(where.replace(":", "+psycopg:", 1) if is_url else f"sqlite:///{where}")
    (found := MetaData()).reflect(engine)
    with engine.connect() as connection:
        contents = {
            name: list(map(dict, connection.execute(select(it)).mappings()))
            for name, it in found.tables.items()
            if name != "alembic_version"
        }
    engine.dispose()
    return contents


def assert_kept(old, new):
    """Whatever tables and columns have been added."""
    for name, before in old.items():
        columns = sorted(before[0]) if before else []
        was, now = ([repr([row[it] for it in columns]) for row in it] for it in (before, new[name]))
        assert sorted(now) == sorted(was), name


def is_within(old, new):
    """Whether one JSON value has all that the other has."""
    if isinstance(old, dict):
        return all(key in new and is_within(it, new[key]) for key, it in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_within, old, new))
    return old == new


class Letter:
    """One message of a new sender's."""

    def __init__(self, sandbox, sender=None, to=ALICE, expect=451, **fields):
        self.sender, self.to = sender or stranger(), to
        self.message = compose(self.sender, BODY, **fields)
        self.reply = self.send(sandbox)
        assert self.reply.startswith(str(expect)), self.reply

    def send(self, sandbox):
        return sandbox.send(self.sender, self.message, [self.to]).reply

    def copies(self, sandbox, box):
        listed = sandbox.messages(box, self.sender)
        return [it for it in listed if sandbox.raw(box, it).endswith(self.message)]

    def arrival(self, sandbox, box):
        [only] = wait_for(f"{self.sender} in {box}", lambda: self.copies(sandbox, box))
        return only

    def pay(self, sandbox):
        sandbox.pay_notice(self.sender)
        state = f"{link_in(self.reply)}/state"
        wait_for("the payment", lambda: http("GET", state).json["state"] != "waiting")


class Past:
    """What the release was used for."""

    def __init__(self, sandbox, admin):
        self.held = [Letter(sandbox) for _ in range(3)]
        admin("key", "rotate")
        sandbox.restart(*ROLES)
        self.key = admin("key", "show")
        wait_for(
            "the new key",
            lambda: sandbox.api("GET", "/api/status").json["gatewayPubkey"] == self.key,
        )
        self._make_lists(sandbox, admin)
        self._take_payments(sandbox)
        for it in self.held:
            sandbox.letter(it.sender)

    def _make_lists(self, sandbox, admin):
        admin("mailbox", "add", "bob", BOB_KEY)
        admin("mailbox", "set", "bob", "--price", "250")
        admin("mailbox", "invite")
        self.token, self.revoked = (admin("token", "new", "alice") for _ in range(2))
        admin("token", "revoke", self.revoked)
        self.blocked = stranger()
        rule = {"action": "accept", "conditions": {"subjectContains": "by the rule"}}
        for path, body in (
            ("/api/gate/blocklist", {"type": "address", "value": self.blocked}),
            ("/api/gate/rules", rule),
            ("/api/folders", {"name": "Kept"}),
        ):
            assert sandbox.api("POST", path, body).status == 201
        self.friend = sandbox.friend()
        filed = Letter(sandbox, self.friend, expect=250, Subject="A zebra").arrival(
            sandbox, "inbox"
        )
        change = {"folder": "Kept", "flags": {"seen": True}}
        assert sandbox.api("PATCH", f"/api/inbox/{filed['id']}", change).status == 200

    def _take_payments(self, sandbox):
        self.paid, self.buyer = Letter(sandbox), Letter(sandbox)
        self.paid.pay(sandbox)
        self.paid.arrival(sandbox, "gate")
        checkout = http("POST", f"{link_in(self.buyer.reply)}/card", b"").headers["Location"]
        self.book = http("POST", checkout, b"action=card&amount=").headers["Location"]
        self.buyer.arrival(sandbox, "gate")

    def fill_the_outbox(self, sandbox):
        """While the daemon is away."""
        self.waiting = {"inbox": Letter(sandbox, self.friend, expect=250), "gate": Letter(sandbox)}
        self.waiting["gate"].pay(sandbox)
        wait_for("Postfix's queue to empty", lambda: not sandbox.queue())

    def assert_in_force(self, sandbox):
        """The lists, tokens, stamps and prices, and the memory of what was delivered."""
        for box, it in self.waiting.items():
            it.arrival(sandbox, box)
        Letter(sandbox, self.friend, expect=250).arrival(sandbox, "inbox")
        Letter(sandbox, to=self.token, expect=250).arrival(sandbox, "inbox")
        Letter(sandbox, to=self.revoked, expect=451)
        Letter(sandbox, self.blocked, expect=550)
        assert "250 sats" in Letter(sandbox, to="bob@mail.test").reply
        left = http("GET", f"{self.book}/state").json["left"]
        Letter(sandbox, self.buyer.sender, expect=250).arrival(sandbox, "gate")
        assert http("GET", f"{self.book}/state").json["left"] == left - 1
        assert self.paid.send(sandbox).startswith("250")

        held = self.held.pop()
        assert link_in(held.send(sandbox)) == link_in(held.reply)
        held.pay(sandbox)
        assert held.arrival(sandbox, "gate")["payment"]["amount"] == 100
        assert held.send(sandbox).startswith("250")

        sandbox.settle()
        assert [len(it.copies(sandbox, "gate")) for it in (held, self.paid)] == [1, 1]
        assert sandbox.api("GET", "/api/status").json["gatewayPubkey"] == self.key


@contextmanager
def todays_gateway(config):
    log = config.with_suffix(".log")
    with started(TODAY.program("mailtoll"), "--config", config, "serve", log=log) as process:
        wait_for(
            "the gateway",
            lambda: "mailtoll info: serving" in log.read_text() or process.poll() is not None,
        )
        assert process.poll() is None, log.read_text()
        yield
    assert "Traceback" not in log.read_text(), log.read_text()


def test_todays_code_carries_on_from_the_release(release, database, cluster, tmp_path):
    home, backup = tmp_path / "sandbox", tmp_path / "backup"
    config, moved = home / "mailtoll.toml", home / "upgraded.toml"
    url = database.get("database", {}).get("url")
    live = url or home / "state/mailtoll.sqlite3"

    # First the gateway alone: Postfix keeps the release's lines and pipe, and the daemon its code.
    with Installed.of(release, home, url) as sandbox:
        past = Past(sandbox, lambda *words: mailtoll(release, config, *words))
        with sandbox.down("inbox", how=signal.SIGTERM):
            past.fill_the_outbox(sandbox)
            mailtoll(release, config, "backup", backup)
            config.rename(moved)
            sandbox.stop("signer")
            in_postfix = Letter(sandbox, past.friend, expect=250)
            sandbox.stop("web", "milter", "policy")
            before = rows(live)
            assert {name for name, found in before.items() if found} >= FILLED
            assert "bob@mail.test" in mailtoll(TODAY, moved, "mailbox", "list")
            assert_kept(before, rows(live))
        with todays_gateway(moved):
            in_postfix.arrival(sandbox, "inbox")
            past.assert_in_force(sandbox)
            assert "Fault" not in mailtoll(TODAY, moved, "payments", "reconcile")
            seen = {path: sandbox.api("GET", path).json for path in VIEWS}
    assert seen["/api/inbox?folder=*&q=zebra"]["total"] == 1

    # Then the daemon, on the index, the state and the Maildir that the release's has left.
    with Installed.of(TODAY, home, url) as sandbox:
        for path, answer in seen.items():
            assert is_within(answer, sandbox.api("GET", path).json), path
        past.assert_in_force(sandbox)
        (ruled := Letter(sandbox, Subject="Accepted by the rule")).pay(sandbox)
        ruled.arrival(sandbox, "inbox")
        pending = past.buyer.arrival(sandbox, "gate")
        assert sandbox.api("POST", f"/api/gate/{pending['id']}/reject").json["rejected"]

    # Then back to the release's backup, over the migrated database.
    with tarfile.open(backup) as archive:
        (tmp_path / "saved").write_bytes(archive.extractfile("mailtoll.sqlite3").read())
    saved = rows(tmp_path / "saved")
    shutil.rmtree(home / "keys")
    mailtoll(TODAY, config, "restore", "--force", backup)
    assert_kept(saved, rows(live))
    with Installed.of(TODAY, home, url) as sandbox:
        past.assert_in_force(sandbox)
        assert "Fault" not in mailtoll(TODAY, config, "payments", "reconcile")

    # And on a bare host, into the other kind of database.
    with cluster.database() as other:
        (bare := tmp_path / "bare").mkdir()
        text = moved.read_text().replace(f'url = "{url}"', "")
        if not url:
            text = text.replace("[database]\n", f'[database]\nurl = "{other}"\n')
        (bare / config.name).write_text(text)
        mailtoll(TODAY, bare / config.name, "restore", backup)
        assert_kept(saved, rows(bare / "state/mailtoll.sqlite3" if url else other))
        assert mailtoll(TODAY, bare / config.name, "key", "show") == past.key
    for log in home.glob("log/*.log"):
        assert "Traceback" not in log.read_text(errors="replace"), log
