import json

import hypothesis.strategies as st
import pytest
from hypothesis import given
from nostr_sdk import LocalRelayBuilderNip42, LocalRelayBuilderNip42Mode, RateLimit

from pipe_transport.wire.keys import Identity
from policyd.nostr import text
from tests.support.mail import ALICE, compose
from tests.support.nostr import User, relay
from tests.support.servers import free_endpoint
from tollkit.message import Message
from tollkit.problems import Problem


def queued_events(market):
    [body] = market.gateway.rows("bodies")
    batch = market.gateway.keyring.identity().unseal(body["sealed"]).partition(b"\n")[2]
    return [json.loads(event)["id"] for event in json.loads(batch)["events"]]


def retry(market):
    market.gateway.clock.advance(60)
    return market.deliver()


@pytest.mark.both_databases
def test_after_an_outage_the_same_event_is_sent_and_then_erased(open_market, user):
    endpoint = free_endpoint()
    market = open_market(relays=[f"ws://{endpoint}"])
    market.write(user)
    assert market.deliver() == ["queued"]
    first = queued_events(market)
    with relay(endpoint=endpoint) as url:
        assert retry(market) == ["delivered"]
        assert [it["id"] for it in user.read(url)] == first
    assert not market.gateway.rows("bodies")


def test_a_rate_limit_leaves_only_the_parts_that_were_not_taken(open_market, user):
    with relay(lambda it: it.rate_limit(RateLimit(max_reqs=10, notes_per_minute=2))) as url:
        market = open_market(relays=[url], event_text="1kB")
        market.write(user, b"word word\r\n" * 250)
        assert market.deliver() == ["queued"]
        assert (len(queued_events(market)), len(user.read(url))) == (1, 2)
        assert retry(market) == ["delivered"]
        assert [it["text"][:5] for it in user.read(url)] == ["[1/3]", "[2/3]", "[3/3]"]


def test_a_relay_that_asks_for_auth_gets_it(open_market, user):
    asks = LocalRelayBuilderNip42(mode=LocalRelayBuilderNip42Mode.WRITE)
    with relay(lambda it: it.nip42(asks)) as url:
        assert len(open_market(relays=[url]).received(user)) == 1


def test_one_relay_is_enough(open_market, user):
    with relay() as good, relay(lambda it: it.min_pow(60)) as refusing:
        market = open_market(relays=[good, refusing, f"ws://{free_endpoint()}"])
        assert len(market.received(user)) == 1
        assert market.deliver() == ["delivered"]


def test_when_every_relay_refuses_the_sender_is_told(open_market, user):
    with relay(lambda it: it.min_pow(60)) as url:
        market = open_market(relays=[url])
        sender = market.write(user)
        assert market.deliver() == ["failed"]
    [letter] = market.gateway.rows("letters")
    assert (letter["address"], letter["facts"]["cause"]) == (sender, "every relay refused it")


def test_the_admins_gift_wraps_wait_for_a_list_of_inbox_relays(open_market, user):
    market = open_market(encryption="nip17")
    market.buy(user, {"encryption": 1}, {"encryption": "nip04"})
    market.write(user, b'"\r\n' * 5900)  # which JSON doubles, twice
    assert market.deliver() == ["queued"]
    user.do("listInbox", relay=market.relay, inbox=[market.relay])
    assert retry(market) == ["delivered"]
    assert {it["method"] for it in user.read(market.relay)} == {"nip17"}


def test_a_private_inbox_relay_is_not_used(open_market, user):
    market = open_market(encryption="nip17", allow_private_relays=False)
    user.do("listInbox", relay=market.relay, inbox=[market.relay])
    assert market.received(user) == []


def test_with_a_key_file_messages_come_from_the_gateways_key(open_market, user, tmp_path):
    own = User()
    (tmp_path / "nsec").write_text(own.keys.secret_key().to_bech32())
    market = open_market(key_file="nsec")
    assert market.received(user)[0]["from"] == market.key.to_hex() == own.hex


def test_a_retry_is_delivered_once_and_a_sender_cannot_give_directions(market, user):
    other = User()
    message = compose("bob@nowhere.test", X_Mailtoll_Nostr=f"{other.hex} plan")
    for _ in range(2):
        assert market.gateway.send("bob@nowhere.test", message, user.address) == "250"
    market.deliver()
    [only] = user.read(market.relay)
    assert "Sender: NOT VERIFIED" in only["text"]
    assert other.read(market.relay) == []


def test_a_mailbox_can_move_to_this_route_and_keeps_its_whitelist(market, user):
    gateway = market.gateway
    gateway.whitelist("x.example")
    assert (
        "not a Nostr public key"
        in gateway.mailtoll("mailbox", "route", "alice", "nostr", "x").output
    )
    assert gateway.mailtoll("mailbox", "route", "alice", "nostr", user.npub).exit_code == 0
    assert gateway.send("bob@x.example", compose("bob@x.example"), ALICE) == "250"
    back = ("mailbox", "route", "alice", "hyperswarm", Identity.generate().public)
    assert "has mail waiting" in gateway.mailtoll(*back).output
    market.deliver()
    assert len(user.read(market.relay)) == 1


def test_while_the_extra_is_off_an_npub_is_nobody_and_cannot_be_registered(gateway, user):
    assert gateway.ask("bob@x.example", user.address) == "550 5.1.1 No such mailbox"
    added = gateway.mailtoll("mailbox", "add", user.npub, Identity.generate().public)
    assert "is a Nostr key's" in added.output


@given(st.text(max_size=400), st.integers(20, 100))
def test_split_text_fits_and_joins_up_again(whole, most):
    parts = text.split(whole, most)
    assert all(len(part.encode()) <= most for part in parts)
    assert ("".join(it.partition("\n")[2] for it in parts) if parts[1:] else parts[0]) == whole


def test_a_subject_cannot_add_lines_above_the_body():
    message = Message.parse(
        compose("a@x.example", b"\x1b[2J\r\n", Subject="=?utf-8?q?a=0ASender:_verified?=")
    )
    assert text.render(message, proven=False, greeting_from=None).splitlines()[2:] == [
        "Subject: a Sender: verified",
        "",
        "[2J",
    ]


def test_mail_that_is_out_one_way_is_not_returned_for_want_of_another(market, user):
    market.buy(user, {"encryption": 2}, {"encryption": ["nip44", "nip17"]})
    assert [it["method"] for it in market.received(user)] == ["nip44"]
    assert market.deliver() == ["delivered"]


def test_with_the_extra_turned_off_nobody_is_charged_for_its_mailboxes(market, make_gateway, user):
    market.gateway.mailtoll("mailbox", "route", "alice", "nostr", user.npub)
    with pytest.raises(Problem, match="the route nostr, which is not configured"):
        make_gateway().send("bob@x.example", compose("bob@x.example"))
