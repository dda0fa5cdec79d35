"""Threads, tags, folders, flags, attachments, contacts and search."""

from email.message import EmailMessage
from urllib.parse import quote

import pytest

from tests.support.mail import compose

BOB = "Bob <bob@x.example>"


def ids(client, query):
    return [message["id"] for message in client.api("GET", f"/api/inbox?{query}").json["messages"]]


def test_threads_follow_references_and_then_the_subject_of_a_reply(home, client):
    fields = [
        {"Subject": "Changed", "Message_ID": "<3@x>", "In_Reply_To": "<2@x>"},
        {"Subject": "Lunch", "Message_ID": "<1@x>"},
        {"Subject": "Re: Lunch", "Message_ID": "<2@x>", "References": "<1@x>"},
        {"Subject": "AW: [team] Re:  LUNCH"},
        {"Subject": "Lunch"},
    ]
    stored = [home.receive(compose(BOB, **each), "main") for each in fields]
    home.receive(compose(BOB, In_Reply_To="<1@x>"))

    listed = client.api("GET", "/api/threads").json
    assert [(it["latest"]["id"], it["count"]) for it in listed["threads"]] == [
        (stored[4], 1),
        (stored[3], 4),
    ]
    thread = client.api("GET", f"/api/threads/{listed['threads'][1]['id']}").json
    assert ([it["id"] for it in thread["messages"]], listed["total"]) == (stored[:4], 2)


def test_mail_is_found_by_its_plus_tag(home, client):
    tagged = home.receive(inbox="main", to="alice+Shop@mail.test")
    home.receive(inbox="main")
    assert ids(client, "tag=shop") == [tagged]
    assert client.api("GET", "/api/tags").json == {"tags": [{"name": "shop", "total": 1}]}


def test_folders_and_flags_are_kept_in_the_maildir(home, client):
    message_id, folder = home.receive(inbox="main"), f"/api/folders/{quote('Büro & Co')}"
    change = {"folder": "Büro & Co", "flags": {"seen": True, "flagged": True}}
    assert client.api("PATCH", f"/api/inbox/{message_id}", change).status == 404
    made = [client.api("POST", "/api/folders", {"name": "Büro & Co"}).status for _ in range(2)]
    assert made == [201, 409]

    changed = client.api("PATCH", f"/api/inbox/{message_id}", change).json
    assert changed["flags"] == ["seen", "flagged"]
    assert list(home.maildir.glob(".B&APw-ro &- Co/cur/*:2,FS"))
    assert ids(client, "q=hello") == ids(client, "folder=*&unseen=true") == []
    assert ids(client, "folder=*&flag=flagged&unseen=false&q=hello") == [message_id]
    client.api("PATCH", f"/api/inbox/{message_id}", {"flags": {"flagged": False}})
    assert ids(client, "folder=*&flag=flagged&q=hello") == []
    assert ids(client, "folder=*&unseen=true&q=hello") == []
    own = {"name": "Büro & Co", "type": "user", "total": 1, "unseen": 0}
    assert client.api("GET", "/api/folders").json["folders"][-1] == own
    assert client.api("DELETE", folder).status == 409
    client.api("DELETE", f"/api/inbox/{message_id}")
    assert [client.api("DELETE", it).status for it in (folder, "/api/folders/Sent")] == [200, 409]


def test_an_attachment_is_listed_searched_and_downloaded(home, client):
    message = EmailMessage()
    message.set_content("See this.")
    message.add_attachment(b"<script>", "text", "html", filename='../Prüfung "1".html')
    message_id = home.receive(bytes(message), "main")

    [listed] = client.api("GET", f"/api/inbox/{message_id}").json["attachments"]
    assert (listed["name"], listed["size"]) == ('Prüfung "1".html', 8)
    file = client.api("GET", f"/api/inbox/{message_id}/attachments/0")
    assert (file.body, file.headers["Content-Type"]) == (b"<script>", "application/octet-stream")
    assert file.headers["Content-Disposition"].endswith("''Pr%C3%BCfung%20%221%22.html")
    assert client.api("GET", f"/api/inbox/{message_id}/attachments/1").status == 404
    assert ids(client, "q=prufung&has-attachment=true") == [message_id]


def test_contacts_are_the_senders_who_got_in(home, client):
    home.receive(inbox="main")
    home.receive(inbox="main", received_at=5000)
    home.receive(sender="stranger@y.example")
    bob = {"address": "bob@x.example", "name": "Bob", "received": 2, "sent": 0, "lastAt": 5000}
    assert client.api("GET", "/api/contacts").json["contacts"] == [bob]
    assert client.api("GET", "/api/contacts?q=carol").json["total"] == 0


@pytest.mark.parametrize(
    ("search", "expected"),
    [
        ("invoice", [0, 1]),
        ("subject:invoice", [0]),
        ("from:carol invoice", [1]),
        ("FROM: carol@y.example", [1]),
        ('"invoice is late"', [1]),
        ('"late invoice"', []),
        ("invo*", [0, 1]),
        ("cafe", [0]),
        ("東京", [0]),
        ('NEAR( " OR place:* -', []),
        ("\0", []),
    ],
)
def test_search(home, client, search, expected):
    carol = compose("Carol <carol@y.example>", b"The invoice is\r\nlate")
    stored = [
        home.receive(compose(BOB, "Café 明日東京へ".encode(), Subject="Invoice 7"), "main"),
        home.receive(carol, "main", sender="carol@y.example"),
    ]
    home.receive(carol)
    assert ids(client, f"q={quote(search)}") == [stored[n] for n in expected]
