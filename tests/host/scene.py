"""A declared host, built and running, and what senders do to it."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

from policyd.sandbox.client import http, wait_for
from policyd.sandbox.zone import txt
from tests.host import mailtoll, postfix
from tests.host.declarations import SENDERS_SERVER
from tests.host.fates import Mailboxes
from tests.host.machine import ADDRESS, NAME, PROJECT, Machine
from tests.host.sending import NAMES, Message
from tests.support.mail import dkim_key
from tollkit.problems import Problem


class Scene:
    def __init__(self, machine, world, host):
        self.machine, self._world = machine, world
        self.postfix = postfix.Postfix(machine, host)
        self.mailtoll = mailtoll.Mailtoll(machine, self.postfix)
        self.mailboxes = Mailboxes(machine)

    @classmethod
    @contextmanager
    def built(cls, host, cases, logs):
        with ExitStack() as stack:
            machine = stack.enter_context(Machine.booted())
            stack.callback(machine.run, "cp", "-r", "/var/log", "/etc/postfix", logs)
            machine.write("/run/world/zone.json", json.dumps(_zone(host, cases)))
            program = ["env", f"PYTHONPATH={PROJECT}", sys.executable, "-m", "tests.host.world"]
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            log = "/var/log/world.log"
            world = stack.enter_context(machine.running(*program, log=log, **pipes))
            assert world.stdout.readline(), machine.file(log).read_text()
            scene = cls(machine, world, host)
            stack.callback(scene.mailtoll.stop)
            yield scene

    def send(self, cases, role):
        messages = [Message(self.machine, case, role) for case in cases]
        return self.machine.map(Message.attempt, messages)

    def retry(self, messages, also_refused=False):
        self.machine.map(lambda it: it.attempt(also_refused), messages)

    def settle(self):
        """Until nothing is on its way. What is stuck shows in the fates, which say more."""
        parts = [self.postfix, *[self.mailtoll] * self.mailtoll.is_running, self.postfix]
        with suppress(Problem):
            wait_for("the mail to arrive", lambda: all(it.is_idle() for it in parts))

    def fates(self, messages):
        self.settle()
        self.mailboxes.look()
        return {it.case.name: self.mailboxes.fate(it) for it in messages}

    def links(self, message):
        """Those that the sender was given, in a reply or by mail."""
        return message.links | self.mailboxes.look().links_mailed_for(message)

    def pay(self, link):
        def page():
            return self.machine.call(http, "GET", link, Accept="application/json")

        if (unpaid := page()).status == 402:
            self._world.stdin.write(f"{unpaid.json['invoice']}\n".encode())
            self._world.stdin.flush()
            assert self._world.stdout.readline(), "the payment failed"
            wait_for("the payment to be seen", lambda: page().status == 200, 0.01)


def _zone(host, cases):
    zone = {NAME: [("A", ADDRESS)]}
    for address, name in NAMES.items():
        zone[name] = [("A", address)]
        zone[".".join([*reversed(address.split(".")), "in-addr.arpa"])] = [("PTR", f"{name}.")]
    for domain in host.gated.split():
        zone[domain] = [("MX", f"10 {NAME}."), txt("v=spf1 mx -all")]
    for case in cases:
        zone[case.domain] = [("A", SENDERS_SERVER), txt("v=spf1 a -all")]
        zone[f"key._domainkey.{case.domain}"] = [txt(dkim_key()[1])]
    return zone
