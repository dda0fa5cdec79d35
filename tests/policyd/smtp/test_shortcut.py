"""The policy service's shortcut must never spare a request that the decision would stop."""

import itertools

import pytest

from policyd.admission.arrival import client_of, recipient_of
from policyd.gate.facts import Envelope, Mail
from policyd.gate.verdict import Action
from tollkit.addresses import Address
from tollkit.whitelist import BLOCKED

SENDERS = ("", "bob@x.example", "eve@x.example", "postmaster@mail.test")
RECIPIENTS = (
    "alice@mail.test",
    "alice+x@mail.test",
    "bob@mail.test",
    "nobody@mail.test",
    "abuse@mail.test",
)


@pytest.mark.parametrize(
    ("gate", "is_used"),
    [
        ({}, True),
        ({"greylist": True, "unpaid": "reject", "max_message_size": "2kB"}, True),
        ({"observe": True}, True),
        ({"charge_at": "rcpt"}, False),
        ({"blocked_senders": ["x.example"]}, False),
        ({"blocked_networks": ["127.0.0.0/8"]}, False),
    ],
)
def test_what_is_waved_through_would_have_met_no_objection(make_gateway, gate, is_used):
    gateway, waved = make_gateway(gate=gate), set()
    gateway.add_mailbox("bob@mail.test")
    gateway.whitelist("bob@x.example")
    gateway.whitelist("eve@x.example", "bob@mail.test", BLOCKED)
    client, results = client_of("127.0.0.1", "", "").ip, (None, "pass", "fail", "temperror")
    with gateway.database.read() as tx:
        for sender, to, spf, size in itertools.product(
            SENDERS, RECIPIENTS, results, (0, 3000, 10**8)
        ):
            if gateway.judge.cannot_object_yet(tx, recipient_of(to), size):
                mail = Mail(Envelope(Address.parse_or_none(sender), spf, size, client))
                waved.add(gateway.judge.by_envelope(tx, recipient_of(to), mail, "").verdict.action)
    assert waved <= {Action.ADMIT, Action.NEED_MESSAGE}
    assert bool(waved) == is_used
