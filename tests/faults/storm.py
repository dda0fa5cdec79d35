"""Mail and payments through a sandbox whose parts are killed at random, and the reckoning."""

import json
import os
import random
import re
import signal
import smtplib
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

from policyd.roles import ROLES
from policyd.sandbox.client import http, link_in, wait_for
from policyd.sandbox.layout import maildirs
from policyd.sandbox.story import ANN, BEN, TEAM
from tests.support.mail import ALICE, compose
from tests.support.sandbox import children, is_alive

SENDERS = 12
KINDS = ("friend", "friend", "payer", "payer who retries", "stranger")


class Storm:
    """If the sandbox has the postfix route, every second message is for an alias there."""

    def __init__(self, sandbox, seed, cluster=None):
        self.sandbox, self.cluster = sandbox, cluster
        self.recipients = [ALICE, *([TEAM] if maildirs(sandbox.directory).exists() else [])]
        self.handed_back_again = []
        self.random = random.Random(seed)
        self.victims = [*ROLES, "inbox", "sidecar", *(["database"] if cluster else [])]
        self.owed, self.paid, self.killed = set(), set(), Counter()

    def blow(self, messages, kills):
        self.sandbox.whitelist("friends.example", "domain")
        for user in (ANN, BEN) if TEAM in self.recipients else ():
            assert (
                self.sandbox.mailtoll("whitelist", "add", user, "friends.example").returncode == 0
            )
        victims = (self.victims * kills)[:kills]
        self.random.shuffle(victims)
        moments = dict(
            zip(self.random.sample(range(SENDERS, messages), kills), victims, strict=True)
        )
        room, sendings = threading.Semaphore(SENDERS), []
        with ThreadPoolExecutor(SENDERS) as senders:
            for number in range(messages):
                room.acquire()  # so that every kill falls among mail in flight
                sendings.append(senders.submit(self._play, number, self.random.choice(KINDS)))
                sendings[-1].add_done_callback(lambda _: room.release())
                if number in moments:
                    self._kill(moments[number])
        for sending in sendings:
            sending.result()

    def faults(self):
        """Once all is calm again."""
        sandbox = self.sandbox
        wait_for("every part", lambda: sandbox.mailtoll("status").returncode == 0)
        books = sandbox.mailtoll("payments", "reconcile")
        while (waiting := self._waiting()) != (0, 0):
            wait_for(
                f"the queue and outbox {waiting} to move", lambda w=waiting: self._waiting() != w
            )
        found = _numbers(it.read_bytes() for it in sandbox.directory.glob("alice/Maildir/**/new/*"))
        anns, bens = (_numbers(sandbox.maildir(user)) for user in (ANN, BEN))
        # A signer that is killed just after Postfix's 250 hands that copy back again. The alias has
        # one copy on its way at a time, so each kill can explain one.
        extra = (anns - Counter(set(anns))).elements()
        self.handed_back_again = [number for number in extra if number in self.paid]
        excused = self.handed_back_again[: self.killed["signer"]]
        found += anns - Counter(excused)
        letters = (it.read_text() for it in sandbox.directory.glob("sent/new/*"))
        payments = json.loads(sandbox.mailtoll("payments", "list", "--json").stdout)
        checks = {
            "lost": sorted(self.owed - found.keys()),
            "doubled": [number for number, count in found.items() if count > 1],
            "unpaid, yet delivered": sorted(found.keys() - self.owed),
            "for one user of the alias only": sorted((anns - bens) + (bens - anns)),
            "bounced": sandbox.log("postfix").count("status=bounced"),
            "returned": sum("Message-ID: <failure." in letter for letter in letters),
            "payments unaccounted for": len(self.paid) - len(payments),
            "ledger": books.returncode and books.stdout + books.stderr,
        }
        return {name: trouble for name, trouble in checks.items() if trouble}

    def _waiting(self):
        queued = len(self.sandbox.queue())
        return queued, json.loads(self.sandbox.mailtoll("status", "--json").stdout)["outbox_depth"]

    def _play(self, number, kind):
        sender = f"s{number}@{'friends' if kind == 'friend' else 'strangers'}.example"
        message = compose(sender, Message_ID=f"<storm-{number}@sender.example>")
        mail = sender, message, [self.recipients[number % len(self.recipients)]]
        reply = self._insist(mail, "250" if kind == "friend" else "451 4.7.1 Pay")
        if kind.startswith("payer"):
            self.sandbox.pay(wait_for("an invoice", lambda: _invoice(link_in(reply))))
            self.paid.add(number)
        if kind == "payer who retries":
            self._insist(mail, "250")
        if kind != "stranger":
            self.owed.add(number)

    def _insist(self, mail, wanted):
        """As a mail server does: again after every 4xx, and after a broken connection."""
        sender = mail[0]

        def attempt():
            with suppress(smtplib.SMTPException, OSError):
                reply = self.sandbox.send(*mail).reply
                assert reply.startswith((wanted, "4")), f"{sender} got {reply}"
                return reply.startswith(wanted) and reply

        return wait_for(f"{wanted} for {sender}", attempt, every=0.5)

    def _kill(self, victim):
        if victim == "database":
            self.cluster.kill()
            self.cluster.start()
        else:
            parent = self.random.choice(["signer", "inbox"]) if victim == "sidecar" else victim
            wait_for(f"{victim} to be there", lambda: self._strike(parent, victim == "sidecar"))
        self.killed[victim] += 1

    def _strike(self, role, its_sidecar):
        pid = self.sandbox.pid(role)
        with suppress(ProcessLookupError, FileNotFoundError):
            for target in filter(is_alive, children(pid) if its_sidecar else [pid]):
                os.kill(target, signal.SIGKILL)
                return wait_for("its death", lambda it=target: not is_alive(it))
        return False


def _numbers(messages):
    return Counter(int(re.search(rb"<storm-(\d+)@", it)[1]) for it in messages)


def _invoice(link):
    with suppress(OSError, HTTPException):
        return http("GET", f"{link}/state").json.get("invoice")
