import pytest

from policyd.sandbox.client import http
from tests.support.mail import compose

BOB = "Bob <bob@x.example>"


def ids(client, path):
    return [message["id"] for message in client.api("GET", path).json["messages"]]


def test_a_message_is_listed_read_and_deleted(home, client):
    message = compose(
        BOB, b"caf\xe9\r\n", Subject="=?utf-8?q?Gr=C3=BC=C3=9Fe?=", Message_ID="<1@x>"
    )
    message_id = home.receive(message)
    path = f"/api/gate/{message_id}"

    listing = client.api("GET", "/api/gate").json
    [entry] = listing.pop("messages")
    assert listing == {"total": 1, "offset": 0, "limit": 50}
    expected = {"from": BOB, "subject": "Grüße", "receivedAt": 1000, "messageId": "<1@x>"}
    assert entry.items() >= (expected | {"senderEmail": "bob@x.example"}).items()
    whole = entry | {"body": message.decode("latin-1"), "text": "café\n", "attachments": []}
    assert client.api("GET", path).json.items() >= whole.items()
    raw = client.api("GET", f"{path}/raw")
    assert (raw.body, raw.headers["Content-Type"]) == (message, "message/rfc822")
    assert client.api("GET", f"/api/inbox/{message_id}").status == 404

    assert client.api("DELETE", path).json == {"deleted": True, "id": message_id}
    assert [client.api(method, path).status for method in ("GET", "DELETE")] == [404, 404]
    assert home.files() == []


def test_accepting_moves_a_message_and_rejecting_erases_one(home, client):
    kept, unwanted = home.receive(), home.receive(sender="eve@y.example")
    client.api("POST", f"/api/gate/{kept}/accept")
    client.api("POST", f"/api/gate/{unwanted}/reject")

    assert ids(client, "/api/gate") == []
    assert ids(client, "/api/inbox") == ids(client, "/api/gate?status=accepted") == [kept]
    assert home.files() == ["new"]
    rules = client.api("GET", "/api/gate/whitelist").json["rules"]
    assert [rule["value"] for rule in rules] == ["bob@x.example"]
    assert client.api("POST", f"/api/gate/{unwanted}/accept").status == 404
    assert client.api("POST", f"/api/gate/{kept}/reject").status == 404


def test_mail_without_a_sender_can_be_accepted(home, client):
    answer = client.api("POST", f"/api/gate/{home.receive(b'', sender='')}/accept").json
    assert (answer["accepted"], answer["senderWhitelisted"]) == (True, False)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("from=CAROL", [1]),
        ("after=1000", [1, 2]),
        ("subject=%C3%9CBER", [0]),
        ("subject=%25", []),
        ("q=needle", [2]),
        ("thread=%3C1@x%3E", [0, 1, 2]),
        ("in-reply-to=%3C1@x%3E", [1]),
        ("offset=1&limit=1", [1]),
        ("offset=7", []),
        ("order=newest&limit=2", [2, 1]),
        ("status=rejected", []),
    ],
)
def test_lists_are_filtered_and_paged(home, client, query, expected):
    messages = [
        compose(BOB, Subject="über", Message_ID="<1@x>"),
        compose("carol@x.example", In_Reply_To="<1@x>"),
        compose(BOB, b"a Needle\r\n", References="<1@x> <2@x>"),
    ]
    stored = [home.receive(it, "main", received_at=1000 + n) for n, it in enumerate(messages)]
    assert ids(client, f"/api/inbox?{query}") == [stored[n] for n in expected]


@pytest.mark.parametrize("search", ["", "q=hello", "q=hello&from=bob", "order=newest"])
def test_every_page_has_the_same_total(home, client, search):
    for _ in range(5):
        home.receive(inbox="main")
    pages = ["limit=0", "limit=2", "limit=2&offset=2", "limit=2&offset=4", "offset=9"]
    assert {client.api("GET", f"/api/inbox?{search}&{it}").json["total"] for it in pages} == {5}


def test_whitelist_entries_are_normalised_kept_once_and_removed(client):
    def add(value):
        return client.api("POST", "/api/gate/whitelist", {"type": "domain", "value": value})

    first = add(" *.Bank.Example ")
    rule = first.json["rule"]
    assert (first.status, rule["type"], rule["value"]) == (201, "domain", "*.bank.example")
    assert add("*.bank.example").json == first.json
    assert client.api("GET", "/api/gate/whitelist").json == {"rules": [rule]}
    path = f"/api/gate/whitelist/{rule['id']}"
    assert [client.api("DELETE", path).status for _ in range(2)] == [200, 404]


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/api/gate/whitelist", {"type": "adress", "value": "a@b.c"}, "type: Input should be"),
        ("/api/gate/whitelist", {"type": "address", "value": "bob"}, "is not an address"),
        ("/api/gate/whitelist", {"type": "domain", "value": "*"}, "is not a domain"),
        ("/api/gate/whitelist", b"{", "Invalid JSON"),
        ("/api/inbox?limit=-1", None, "limit"),
        ("/api/inbox?q=" + "a+" * 21, None, "at most 20 words"),
        ("/api/folders", {"name": "../up"}, "a folder's name"),
        ("/api/key/transfer", {"pubkey": "abc"}, "64 hexadecimal digits"),
        ("/api/inbox?after=yesterday", None, "after"),
    ],
)
def test_bad_input_is_named(client, path, body, cause):
    answer = client.api("POST" if body else "GET", path, body)
    assert answer.status == 400
    assert cause in answer.json["error"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:2580"}, 200),
        ({"Authorization": ""}, 401),
        ({"Authorization": "Bearer wröng"}, 401),
        ({"Host": "rebound.example"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_only_local_programs_with_the_token_get_in(client, headers, status):
    token = {"Authorization": f"Bearer {client.manifest['inbox_token']}"}
    assert http("GET", f"{client.manifest['inbox']}/api/inbox", **token | headers).status == status
