"""Adds mailtoll by hand, as the README says, to hosts that have users already."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mail_host
from hosts import Disk, Host, booted, loopback_network, online, wait_for
from readme import WORLD, Readme
from sources import debian

NAME = "mx.example.org"
FRIEND, STRANGER = "bob@friends.example", "carl@stranger.example"


def fresh(work: Path) -> None:
    """Nothing but Postfix, with one Unix user."""
    readme = Readme(work)
    with _with_mailtoll_installed(work, "postfix", "postfix", readme) as host:
        host.run("useradd ann && mkdir -p /srv/mail && chmod 1777 /srv/mail")
        host.run("postconf -e mydestination=example.org,localhost mail_spool_directory=/srv/mail/")
        host.run("systemctl restart postfix@-")
        mail, before = Mail(host), _settings(host)

        readme.observe(host)
        mail.expect(STRANGER, "ann", "observed", ["ann"])
        readme.switch_on(host)
        mail.expect(FRIEND, "ann", "known", ["ann"])
        mail.expect_after_payment(STRANGER, "ann", "paid", ["ann"])
        readme.undo(host)
        assert _settings(host) == before
        mail.expect(STRANGER, "ann", "undone", ["ann"])


def busy(work: Path) -> None:
    """With amavisd-new, OpenDKIM, postsrsd, Dovecot's Sieve and PgBouncer."""
    readme, password = Readme(work), secrets.token_hex()
    with _with_mailtoll_installed(work, "mail-host", mail_host.PACKAGES, readme) as host:
        mail_host.start_database(host, password)
        mail_host.arrange(host, password)
        mail, before = Mail(host), _settings(host)
        _check_as_without_a_gate(mail, "before")

        readme.observe(host, f'url = "postgresql://mailtoll:{password}@127.0.0.1:6432/mailtoll"')
        _check_as_without_a_gate(mail, "observed")
        host.run("systemctl stop mailtoll")
        _check_as_without_a_gate(mail, "stopped")

        readme.switch_on(host)
        mail.expect(FRIEND, "ann", "known", ["ann"])
        mail.expect_after_payment(STRANGER, "team", "alias", ["ann/.Paid", "ben"])
        mail.expect_after_payment(STRANGER, "cat", "redirect", ["ben", "cat"])
        mail.expect_after_payment(STRANGER, "moved", "forward", ["moved@elsewhere.example"])
        _check_bounce(mail, "forward")
        for subject in ("known", "alias", "forward"):
            _check_filters(mail, subject)
        tables = "runuser -u postgres -- psql -Atc 'SELECT count(*) FROM holds' mailtoll"
        assert int(host.run(tables)) >= 3

        readme.undo(host)
        host.run("systemctl disable --now mailtoll")
        assert _settings(host) == before
        _check_as_without_a_gate(mail, "undone")


def _check_as_without_a_gate(mail: "Mail", state: str) -> None:
    mail.expect(STRANGER, "team", f"{state}-alias", ["ann", "ben"])
    mail.expect(STRANGER, "cat", f"{state}-redirect", ["ben", "cat"])
    mail.expect(STRANGER, "moved", f"{state}-forward", ["moved@elsewhere.example"])
    _check_filters(mail, f"{state}-alias")
    _check_bounce(mail, f"{state}-forward")


def _check_filters(mail: "Mail", subject: str) -> None:
    for _, text in mail.copies(subject):
        assert text.count("(amavis, port 10024)") == 1, text
        assert text.count("dkim-atps=") == 1, f"OpenDKIM's result is not there once:\n{text}"
        assert "X-Mailtoll-Verdict" not in text, text


def _check_bounce(mail: "Mail", forwarded: str) -> None:
    ((_, text),) = mail.copies(forwarded)
    rewritten = re.match(r"Return-Path: <(SRS0=\S+)@example.org>", text)[1]
    mail.expect("", rewritten, f"{forwarded}-bounce", [STRANGER])


class Mail:
    """Sends from outside, and looks in every Maildir, and at the server for all other domains."""

    def __init__(self, host: Host) -> None:
        self._host = host

    def expect(self, sender: str, name: str, subject: str, places: list[str]) -> None:
        reply = self._send(sender, name, subject)
        assert reply.startswith("250"), reply
        self._arrived(subject, places)
        print(f"{subject}: once each in {', '.join(places)}")

    def expect_after_payment(self, sender: str, name: str, subject: str, places: list[str]) -> None:
        reply = self._send(sender, name, subject)
        assert reply.startswith("451"), reply
        self._arrived(subject, [])
        for link in set(re.findall(r"https://\S+", reply)):
            self._host.run(f"{WORLD} pay {link}")
        self._arrived(subject, places)
        self.expect(sender, name, subject, places)  # the retry

    def copies(self, subject: str) -> list[tuple[str, str]]:
        local, outside = self._host.file("/srv/mail"), self._host.file("/srv/world/sent")
        found = []
        for file in (*local.glob("**/new/*"), *outside.glob("new/*")):
            if f"\nSubject: {subject}\n" not in (text := file.read_text()):
                continue
            if file.is_relative_to(outside):
                found.append((re.search(r"Delivered-To: (\S+)", text)[1], text))
            else:
                found.append(
                    (str(file.parents[1].relative_to(local)).replace("/Maildir", ""), text)
                )
        return sorted(found)

    def _send(self, sender: str, name: str, subject: str) -> str:
        return self._host.run(f"{WORLD} send '{sender}' '{name}@example.org' {subject}")

    def _arrived(self, subject: str, places: list[str]) -> None:
        wait_for(f"{subject} in {places}", lambda: len(self.copies(subject)) >= len(places))
        wait_for("the queue to empty", lambda: not self._host.run("postqueue -j"))
        found = [place for place, _ in self.copies(subject)]
        assert found == places, f"{subject} arrived in {found}"


@contextmanager
def _with_mailtoll_installed(
    work: Path, name: str, packages: str, readme: Readme
) -> Iterator[Host]:
    disk = Disk(work / name, (debian(work),))
    with online(disk, NAME) as host:
        mail_host.install(host, packages)
    disk = disk.copy("mx")
    with online(disk, NAME) as host:
        readme.install(host)
    with loopback_network() as network, booted(disk, NAME, network) as host:
        host.run(f"systemd-run --service-type=notify --unit=world {WORLD} serve")
        mail_host.prepare_postfix(host, "127.0.0.1")
        yield host


def _settings(host: Host) -> str:
    return host.run("postconf -n && postconf -M && postconf -P")
