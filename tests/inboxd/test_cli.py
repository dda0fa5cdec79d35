import base64

from tests.support.mail import compose
from tollkit.whitelist import BLOCKED, FREE

HOLD = {"id": "7", "from": "eve@y.example", "authenticated": False, "createdAt": 0}


def test_paid_mail_is_listed_read_accepted_and_answered(home, online):
    home.fake.answers["send"] = (202, {})
    message = compose("bob@x.example", b"Hi \x1b[2J there", Reply_To="desk@x.example")
    message_id = home.receive(message)

    assert home.run("gate").output == f"{message_id}  1970-01-01 00:00 UTC  bob@x.example  Hello\n"
    assert home.run("read", message_id).output.endswith("Subject: Hello\n\nHi [2J there\n")
    assert home.run("accept", message_id).output == "Accepted. The sender is now whitelisted.\n"
    assert message_id in home.run("list", "from:bob", "there").output
    assert home.run("reply", message_id, text="Thanks").exit_code == 0
    [(_, params)] = home.fake.calls
    assert params["to"] == ["desk@x.example"]
    assert b"Subject: Re: Hello\r\n" in base64.b64decode(params["mime"])
    home.run("move", message_id, "Archive")
    assert home.run("list").output == "No mail.\n"


def test_waiting_mail_is_released_or_blocked(home, online):
    home.fake.answers |= {
        "waiting.list": (200, {"messages": [HOLD | {"subject": None}], "total": 1}),
        "waiting.release": (200, {"released": True, "id": "7", "from": "bob@x.example"}),
        "waiting.drop": (200, {"dropped": True, "id": "8", "from": "eve@y.example"}),
        "digest.set": (200, {"enabled": True}),
    }
    assert home.run("waiting").output == "7  1970-01-01 00:00 UTC  eve@y.example (unverified)\n"
    home.run("release", "7")
    home.run("drop", "8")
    assert home.fake.listing == {}
    home.run("release", "7", "--whitelist")
    home.run("drop", "8", "--block")
    assert home.fake.listing == {"bob@x.example": FREE, "eve@y.example": BLOCKED}
    assert home.run("digest", "on").output == "The daily digest is on.\n"
    assert home.fake.calls[-2:] == [
        ("waiting.drop", {"id": "8"}),
        ("digest.set", {"enabled": True}),
    ]


def test_a_hold_that_is_gone_whitelists_nobody(home, online):
    home.fake.answers["waiting.release"] = (404, {"error": "no such hold"})
    assert home.run("release", "7", "--whitelist").output == "Error: no such hold\n"
    assert home.fake.listing == {}


def test_the_lists_are_changed_and_shown(home, client):
    home.run("whitelist", "*.Bank.example", "<dev.lists.example>", "bob@x.example")
    home.run("whitelist", "--remove", "bob@x.example")
    assert home.run("whitelist").output == "*.bank.example\n<dev.lists.example>\n"
    assert "is not on the blocklist" in home.run("blocklist", "--remove", "a@b.example").output


def test_a_verb_says_when_the_daemon_is_not_running(home):
    assert "start it with `mailtoll-inbox run`" in home.run("gate").output
