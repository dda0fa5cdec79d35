import json

import pytest

from tests.support.mail import compose

pytestmark = pytest.mark.both_databases

BOB = "bob@x.example"
MESSAGE = compose(BOB, Message_ID="<1@x.example>", Subject="=?utf-8?q?Hi=1B[2J?=")


def explain(gateway, *arguments, **options):
    return json.loads(gateway.mailtoll("explain", *arguments, "--json", **options).stdout)


def test_every_kind_of_query_finds_the_same_whole_story(gateway):
    reply = str(gateway.examine(BOB, MESSAGE, queue_id="4AbC").objections[0])
    for step in (lambda: gateway.pay(reply), gateway.collect, lambda: gateway.send(BOB, MESSAGE)):
        gateway.clock.advance(60)
        step()
    token = gateway.hold_of(reply).token

    queries = [
        "4AbC",
        token,
        f"https://pay.mail.test/msg/{token}",
        "<1@x.example>",
        "1@x.example",
        "BOB@x.example",
    ]
    [story], *others = [explain(gateway, query) for query in queries]

    assert others == [[story]] * 5
    assert story["outcome"] == "delivered by hyperswarm, pending"
    kinds = ["verdict", "hold", "notice", "payment", "queued", "delivered", "verdict"]
    assert [event["kind"] for event in story["events"]] == kinds
    assert story["events"][0]["checks"] == "spf=pass dkim=none dmarc=pass(p=reject) arc=none"
    assert story["events"][-1]["reason"] == "duplicate"
    assert "\x1b" not in gateway.mailtoll("explain", BOB).output


def test_a_refusal_at_rcpt_is_explained(gateway):
    gateway.ask(BOB, "nobody@mail.test")
    assert gateway.mailtoll("explain", BOB).output.startswith(
        "From <bob@x.example> to <nobody@mail.test>: refuse (no_mailbox)"
    )


def test_a_rehearsal_shows_each_step_and_leaves_no_trace(gateway):
    saved = b"Received: from out.x.example (out [127.0.0.1]) by mx\r\n" + MESSAGE

    [rehearsal] = explain(gateway, "--message", "-", input=saved)

    assert (rehearsal["action"], rehearsal["priceSats"], rehearsal["noticeTo"]) == (
        "charge",
        100,
        BOB,
    )
    assert [step["when"] for step in rehearsal["steps"] if step["applies"]] == ["Otherwise"]
    forged = gateway.mailtoll("explain", "--message", "-", "--ip", "192.0.2.1", input=saved).output
    assert "yes  From fails a DMARC policy" in forged
    assert "Reply:   550 5.7.26" in forged
    assert gateway.rows("holds") + gateway.rows("verdicts") == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "either a QUERY or --message"),
        (["nothing"], "nothing is known of nothing"),
        ([""], "nothing is known"),
        (["--message", "-"], "pass --ip"),
        (["--message", "-", "--ip", "::1"], "pass --to"),
    ],
)
def test_what_cannot_be_explained_says_why(gateway, arguments, cause):
    result = gateway.mailtoll("explain", *arguments, input=compose(BOB, To="a@y.example"))
    assert result.exit_code != 0
    assert cause in result.output
