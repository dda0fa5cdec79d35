import json

import pytest

from tests.support.mail import compose
from tollkit.units import DAY

SHOP = "noreply@nowhere.test"


def new(gateway, *options):
    return gateway.mailtoll("token", "new", "alice", *options).output.strip()


def reply(gateway, address, sender=SHOP):
    return gateway.send(sender, compose(sender), address)[:3]


def test_a_sign_up_address_admits_anyone_until_it_is_revoked(gateway):
    address = new(gateway, "--label", "Shop")
    assert address.startswith("alice+shop.")
    assert reply(gateway, address.upper()) == "250"
    assert [(it.recipient, it.payment) for it in gateway.collect()] == [(address, None)]
    [listed] = json.loads(gateway.mailtoll("token", "list", "alice", "--json").output)
    assert listed["address"] == address

    assert gateway.mailtoll("token", "revoke", address).exit_code == 0

    assert reply(gateway, address) == "451"
    assert "no such live token" in gateway.mailtoll("token", "revoke", address).output


def test_a_reply_token_admits_its_correspondent_until_it_expires(gateway):
    address = new(gateway, "--sender", "*.x.example", "--valid-for", "1d")
    assert [reply(gateway, address, it) for it in ("b@eu.x.example", "b@y.example")] == [
        "250",
        "451",
    ]
    gateway.clock.advance(DAY)
    assert reply(gateway, address, "b@x.example") == "451"


def test_no_character_of_a_token_can_be_changed_nor_its_mailbox(gateway):
    gateway.add_mailbox("dave@mail.test")
    address = new(gateway, "--label", "a")
    changed = [
        address[:at] + ("b" if address[at] != "b" else "c") + address[at + 1 :]
        for at in range(len("alice+"), address.index("@"))
    ]
    assert "250" not in {reply(gateway, it) for it in [*changed, address.replace("alice", "dave")]}


def test_a_token_does_not_admit_a_forgery(gateway):
    assert reply(gateway, new(gateway), "ceo@forged.test") == "550"


def test_a_token_works_at_rcpt_without_the_milter(make_gateway):
    gateway = make_gateway(gate={"charge_at": "rcpt"})
    assert gateway.ask(SHOP, new(gateway)) == "DUNNO"


def test_tokens_can_be_turned_off(make_gateway):
    address = new(make_gateway())
    gateway = make_gateway(passes={"tokens": False})
    assert reply(gateway, address) == "451"
    assert "turned tokens off" in new(gateway)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--label=a b", "a label has"),
        ("--sender=a b", "not a domain"),
        ("--valid-for=9", "a duration"),
        ("--valid-for=9999d", "ten years"),
    ],
)
def test_a_bad_request_names_its_cause(gateway, option, cause):
    assert cause in new(gateway, option)
