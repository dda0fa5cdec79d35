from policyd.sandbox.client import http
from tests.support.mail import compose
from tollkit.units import DAY

BOB = "bob@x.example"


def seen(gateway, reply):
    """The state, and the page's text."""
    link = f"{gateway.url}/msg/{gateway.hold_of(reply).token}"
    return http("GET", f"{link}/state").json["state"], http("GET", link).body.decode()


def test_the_page_follows_a_paid_message(serve):
    gateway = serve()
    reply = gateway.send(BOB, compose(BOB))
    gateway.pay(reply)
    assert seen(gateway, reply)[0] == "paid"
    gateway.collect()
    state, page = seen(gateway, reply)
    assert state == "forwarded"
    assert gateway.alice.public.hex not in page


def test_a_payment_at_rcpt_says_that_the_message_is_still_to_come(serve):
    gateway = serve(gate={"charge_at": "rcpt"})
    reply = gateway.ask(BOB)
    gateway.pay(reply)
    assert "when your mail server next tries" in seen(gateway, reply)[1]
    gateway.take(BOB, compose(BOB, Subject="Private"))
    gateway.collect()
    state, page = seen(gateway, reply)
    assert state == "forwarded"
    assert "Private" not in page


def test_the_page_tells_how_an_unpaid_hold_ended(serve):
    gateway, message = serve(), compose(BOB)
    released, expired = gateway.send(BOB, message), gateway.send(BOB, compose(BOB))
    gateway.whitelist(BOB)
    gateway.send(BOB, message)
    gateway.clock.advance(DAY)
    assert [seen(gateway, each)[0] for each in (released, expired)] == ["released", "expired"]
    gateway.pay(released)
    assert "counts as postage" in seen(gateway, released)[1]


def test_a_link_survives_the_punctuation_after_it_and_leaks_to_nobody(serve):
    gateway = serve()
    reply = gateway.send(BOB, compose(BOB))
    gateway.pay(reply)
    answer = http("GET", f"{gateway.url}/msg/{gateway.hold_of(reply).token}).")
    assert answer.status == 200
    assert answer.headers["Referrer-Policy"] == "no-referrer"
    assert answer.headers["Cache-Control"] == "no-store"
