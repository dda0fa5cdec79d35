import base64
import email
import email.policy

import pytest

from tests.support.mail import ALICE, compose

QUEUED = (202, {"queued": True, "replyTo": "alice+token@mail.test"})
LETTER = {"to": "Bob <Bob@x.example>, c@bücher.example", "subject": "Grüße", "body": "Ça va?\n"}


def folder(client, name):
    return client.api("GET", f"/api/inbox?folder={name}").json["messages"]


def sent(home):
    raw = base64.b64decode(home.fake.calls[-1][1]["mime"])
    assert raw.isascii()
    assert b"\n" not in raw.replace(b"\r\n", b"")
    assert max(map(len, raw.splitlines())) <= 998
    return email.message_from_bytes(raw, policy=email.policy.default)


def test_a_reply_leaves_in_seven_bits_and_joins_its_thread(home, online):
    home.fake.answers["send"] = QUEUED
    home.receive(compose("bob@x.example", Message_ID="<2@x>", References="<1@x>"), "main")
    answer = online.api("POST", "/api/send", LETTER | {"inReplyTo": "<2@x>"}).json

    message = sent(home)
    assert home.fake.calls[0][1]["to"] == ["Bob@x.example", "c@xn--bcher-kva.example"]
    assert (answer["sent"], answer["messageId"]) == (True, message["Message-ID"])
    fields = [message[name] for name in ("From", "Subject", "In-Reply-To", "References")]
    assert fields == [ALICE, "Grüße", "<2@x>", "<1@x> <2@x>"]
    assert message.get_content() == "Ça va?\r\n"
    [copy], [original] = folder(online, "Sent"), folder(online, "Inbox")
    assert (copy["id"], copy["threadId"]) == (answer["id"], original["threadId"])
    assert (copy["flags"], original["flags"]) == (["seen"], ["answered"])


@pytest.mark.parametrize("subject", ["Hi\r\nBcc: eve@y.example", "=?utf-8?q?x?=", "ü" * 500])
def test_a_subject_stays_text(home, online, subject):
    home.fake.answers["send"] = QUEUED
    online.api("POST", "/api/send", LETTER | {"subject": subject, "body": "x" * 100_000})
    assert (sent(home)["Subject"], sent(home)["Bcc"]) == (" ".join(subject.split()), None)


def test_a_refused_letter_is_kept_and_tried_again_under_the_same_id(home, online):
    home.fake.answers["send"] = (429, {"error": "over the quota"})
    refused = online.api("POST", "/api/send", LETTER)
    assert (refused.status, "over the quota" in refused.json["error"]) == (429, True)
    assert [it["id"] for it in folder(online, "Drafts")] == [refused.json["draft"]]

    home.fake.answers["send"], home.ahead = QUEUED, 100
    assert online.api("POST", "/api/send", LETTER | {"draft": refused.json["draft"]}).json["sent"]
    assert home.fake.calls[0] == home.fake.calls[1]
    assert (folder(online, "Drafts"), len(folder(online, "Sent"))) == ([], 1)


def test_a_changed_draft_replaces_the_old_one_while_the_gateway_is_away(client):
    first = client.api("POST", "/api/drafts", {"to": "not yet knöwn"}).json
    answer = client.api("POST", "/api/send", LETTER | {"draft": first["id"]})
    assert (first["to"], answer.status) == ("not yet knöwn", 503)
    assert [it["preview"] for it in folder(client, "Drafts")] == ["Ça va?"]


def test_a_mail_readers_draft_stays_if_the_new_one_has_less(home, client):
    home.store.keep("from-mutt", "Drafts", "D", compose(ALICE, Cc="carol@x.example"))
    client.api("POST", "/api/drafts", LETTER | {"draft": "from-mutt"})
    assert len(folder(client, "Drafts")) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"to": ""}, "1 to 20 recipients"),
        ({"to": [f"{n}@x.example" for n in range(21)]}, "1 to 20 recipients"),
        ({"to": "bob@x.example\r\nBcc: eve@y.example"}, "is not an address"),
        ({"contentType": "image/png"}, "contentType"),
        ({"inReplyTo": "nothing"}, "inReplyTo"),
    ],
)
def test_a_bad_letter_is_refused_with_its_cause(client, change, cause):
    answer = client.api("POST", "/api/send", LETTER | change)
    assert (answer.status, cause in answer.json["error"]) == (400, True)
