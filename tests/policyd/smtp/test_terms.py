"""The admin's choices: who is gated, at what price, who is blocked, and observing."""

import pytest

from tests.support.mail import ALICE, compose, seal
from tollkit.whitelist import BLOCKED, FREE, Entry

BOB = "bob@x.example"
TWO_DOMAINS = {"domains": ["mail.test", "open.test"]}


def test_a_mailboxs_terms_come_before_its_domains(make_gateway):
    gateway = make_gateway(
        gateway=TWO_DOMAINS, domain={"open.test": {"gated": False, "price_sats": 5}}
    )
    gateway.add_mailbox("dave@open.test")

    def reply(recipient, *settings):
        if settings:
            assert gateway.mailtoll("mailbox", "set", recipient, *settings).exit_code == 0
        return gateway.send(BOB, compose(BOB), recipient).partition(" sats")[0]

    assert reply("dave@open.test") == "250"
    assert reply("dave@open.test", "--gating=on") == "451 4.7.1 Pay 5"
    assert reply("dave@open.test", "--price=9") == "451 4.7.1 Pay 9"
    assert reply("dave@open.test", "--price=default") == "451 4.7.1 Pay 5"
    assert reply("dave@open.test", "--gating=default") == "250"
    assert reply(ALICE) == "451 4.7.1 Pay 100"
    assert reply(ALICE, "--gating=off") == "250"
    assert gateway.send("ceo@forged.test", compose("ceo@forged.test")).startswith("550")


def test_exempt_recipients_need_no_mailbox_and_may_be_one_tag(make_gateway):
    gateway = make_gateway(gate={"exempt_recipients": ["Sales", "alice+open@mail.test"]})
    assert gateway.ask(BOB, "sales@mail.test") == "DUNNO"
    assert gateway.send(BOB, compose(BOB), "alice+open@mail.test") == "250"
    assert gateway.send(BOB, compose(BOB), "alice+other@mail.test").startswith("451")


def test_a_stamp_covers_only_the_size_that_was_paid_for(make_gateway):
    gateway = make_gateway(gate={"charge_at": "rcpt", "surcharge_sats": 10})

    def at_end(size):
        return gateway.ask(BOB, state="END-OF-MESSAGE", size=str(size), queue_id=str(size))

    gateway.pay(gateway.ask(BOB))
    large = at_end(2_500_000)
    assert "Pay 120 sats" in large
    gateway.pay(large)
    assert [at_end(1000), at_end(2_500_000)] == ["DUNNO", "DUNNO"]


def test_blocks_apply_at_rcpt_where_they_can_but_never_to_postmaster(make_gateway):
    gateway = make_gateway(
        gate={"blocked_senders": ["*.spam.example"], "blocked_networks": ["2001:db8::/32"]}
    )
    gateway.whitelist(BOB, how=BLOCKED)
    refusals = [
        gateway.ask("a@eu.spam.example"),
        gateway.ask("a@y.example", client_address="2001:db8::1"),
        gateway.ask(BOB),
        gateway.send("a@y.example", compose("a@spam.example")),
    ]
    assert set(refusals) == {"550 5.7.1 Mail from this sender is not accepted here"}
    assert gateway.ask("a@spam.example", "postmaster@mail.test") == "DUNNO"


@pytest.mark.parametrize(
    ("policy", "auth", "code"),
    [
        ("reject", {}, "550"),
        ("reject", {"dmarc_reject": "charge"}, "451"),
        ("quarantine", {}, "451"),
        ("quarantine", {"dmarc_quarantine": "refuse"}, "550"),
        ("none", {}, "451"),
        ("none", {"dmarc_none": "refuse"}, "550"),
    ],
)
def test_each_dmarc_policy_has_its_action_and_none_admits_or_writes(
    make_gateway, dns, policy, auth, code
):
    gateway = make_gateway(auth=auth)
    gateway.whitelist("ceo@org.test")
    dns.publish("_dmarc.org.test", f"v=DMARC1; p={policy}")
    assert gateway.send(BOB, compose("ceo@org.test"))[:3] == code
    assert not gateway.rows("letters")


@pytest.mark.parametrize(
    ("auth", "code"), [({}, "550"), ({"trusted_sealers": ["fwd.example"]}, "250")]
)
def test_a_trusted_sealer_rescues_forwarded_mail(make_gateway, dns, auth, code):
    gateway = make_gateway(auth=auth)
    gateway.whitelist(BOB)
    forwarded = seal(dns, compose(BOB), "fwd.example", "dmarc=pass header.from=x.example")
    assert gateway.send(BOB, forwarded, ip="192.0.2.1")[:3] == code


def test_greylisting_waits_a_minute_and_lets_any_server_of_a_pool_retry(make_gateway):
    gateway, message = make_gateway(gate={"greylist": True}), compose(BOB)
    assert gateway.send("a1@x.example", message) == "451 4.7.1 Greylisted; try again in 60 seconds"
    gateway.clock.advance(59)
    assert "Greylisted" in gateway.send("a2@x.example", message)
    assert not gateway.rows("holds")
    gateway.clock.advance(1)
    assert "Pay" in gateway.send("a3@x.example", message, ip="127.9.9.9")
    gateway.whitelist(BOB)
    assert gateway.send(BOB, compose(BOB)) == "250"


def test_greylisting_at_rcpt_ignores_the_client_too(make_gateway):
    gateway = make_gateway(gate={"greylist": True, "charge_at": "rcpt"})
    assert "Greylisted" in gateway.ask(BOB)
    gateway.clock.advance(60)
    assert "Pay" in gateway.ask(f"prvs=1234abcdef={BOB}", client_address="127.9.9.9")


@pytest.mark.parametrize("charge_at", ["message", "rcpt"])
def test_an_observing_gate_notes_what_it_would_do_and_does_none_of_it(make_gateway, charge_at):
    gateway = make_gateway(gate={"observe": True, "charge_at": charge_at, "greylist": True})
    for sender in (BOB, "ceo@forged.test"):
        assert gateway.ask(sender) == gateway.ask(sender, state="END-OF-MESSAGE") == "DUNNO"
        assert gateway.send(sender, compose(sender)) == "250"

    assert [each.payment for each in gateway.collect()] == [None, None]
    assert gateway.rows("holds") + gateway.rows("letters") + gateway.rows("greylist") == []
    assert (
        "would refuse (dmarc_fail: p=reject)"
        in gateway.mailtoll("explain", "ceo@forged.test").output
    )
    assert gateway.ask(BOB, "nobody@mail.test").startswith("550")


def test_a_whitelisted_address_beats_its_blocked_domain_and_no_tag_beats_a_block(gateway):
    for entry, how in {
        "x.example": BLOCKED,
        BOB: FREE,
        "y.example": FREE,
        "eve@y.example": BLOCKED,
    }.items():
        gateway.whitelist(entry, how=how)
    assert gateway.ask("bounce-1@x.example") == "DUNNO"
    assert gateway.send("bounce-1@x.example", compose(BOB)) == "250"
    assert gateway.send("carol@x.example", compose("carol@x.example")).startswith("550")
    assert gateway.ask("eve+1@y.example").startswith("550")


@pytest.mark.parametrize(
    "author", ["CEO <ceo@forged.test", "<ceo@forged.test> x", f"{BOB}, ceo@forged.test"]
)
def test_a_malformed_from_does_not_escape_dmarc(gateway, author):
    assert gateway.send(BOB, compose(author)).startswith("550 5.7.26")


@pytest.mark.parametrize(
    "name", ["no-reply", "DoNotReply", "shop-noreply+1", "MAILER-DAEMON", "dev-request"]
)
def test_a_robots_name_gets_the_link_in_the_reply_even_in_hold_mode(make_gateway, name):
    gateway = make_gateway(gate={"unpaid": "hold"})
    assert "Pay" in gateway.send(BOB, compose(f"{name}@x.example"))


def test_whitelisting_a_list_delivers_its_held_mail(gateway):
    gateway.send(
        "dev@lists.example", compose("a@nowhere.test", List_ID="<dev.lists.example> (weekly)")
    )
    gateway.recipients.replace_whitelist(
        gateway.alice.public, 1, {Entry.guess("<dev.lists.example>"): FREE}
    )
    assert len(gateway.collect()) == 1
