"""Signed 10 kB mail through Postfix over 10 connections, to a discard transport."""

import itertools
import random

from benchmarks import load, peers, world
from benchmarks.report import goal, in_turn
from benchmarks.rig import MAILBOXES, rigs
from policyd.sandbox import up
from policyd.sandbox.client import wait_for

MESSAGES = 1000
DISCARD = "virtual_mailbox_domains = mail.test\ntransport_maps = inline:{mail.test=discard:}\n"

_strangers = itertools.count(MAILBOXES)


def mails(count, *, from_friends):
    for at in (random.randrange(MAILBOXES) for _ in range(count)):
        sender, _ = world.friend(at, 0) if from_friends else world.stranger(next(_strangers))
        yield sender, world.mailbox(at), world.signed_mail(sender, world.mailbox(at))


def accepted(rig):
    def sent():
        return rig.log("postfix").count("status=sent (mail.test)")

    expected = sent() + MESSAGES
    figures = load.send_mail(rig.layout.at["smtp"], mails(MESSAGES, from_friends=True))
    wait_for("each to be discarded", lambda: sent() == expected)
    return figures


def held(rig):
    before, strangers = rig.count("bodies"), mails(MESSAGES, from_friends=False)
    figures = load.send_mail(rig.layout.at["smtp"], strangers, b"451 4.7.1 Pay 100 sats")
    assert rig.count("bodies") == before + MESSAGES
    return figures


def run():
    with rigs() as new:
        bare, stack, ours = new(), new(), new()
        bare.start_postfix(DISCARD)
        stack.start(
            peers.postgrey(stack, "127.0.0.1"), peers.opendkim(stack), peers.opendmarc(stack)
        )
        sockets = (str(peers.milter_socket(stack, name)) for name in ("opendkim", "opendmarc"))
        policy = stack.layout.at["policy"]
        stack.start_postfix(
            f"{DISCARD}smtpd_milters = {', '.join(sockets)}\n"
            f"smtpd_recipient_restrictions = check_policy_service inet:{policy}\n"
        )
        _check_that_it_verifies(stack)
        ours.start_gateway(["policy", "milter", "web"])
        lines = up.wiring(ours.layout, ours.gateway.config).main_cf()
        ours.start_postfix(lines.replace("=mailtoll:", "=discard:"))
        found = in_turn(
            {
                "no filter": lambda: accepted(bare),
                "OpenDKIM, OpenDMARC and postgrey": lambda: accepted(stack),
                "mailtoll, whitelisted": lambda: accepted(ours),
                "mailtoll, strangers held": lambda: held(ours),
            }
        )
        assert "admit (whitelist" in ours.log("milter")
    _, peer, whitelisted, strangers = (it["a second"] for it in found.values())
    goal("whitelisted, over the stack", whitelisted / peer, least=1)
    goal("strangers, over the stack", strangers / peer, least=0.6)


def _check_that_it_verifies(stack):
    [(sender, recipient, message)] = mails(1, from_friends=True)
    server, unsigned = stack.layout.at["smtp"], message[message.index(b"\r\nFrom:") + 2 :]
    load.send_mail(server, [(sender, recipient, message + b"altered\r\n")], b"550 ")
    load.send_mail(server, [("s@stranger0.example", recipient, unsigned)], b"550 ")
