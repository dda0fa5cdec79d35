import hashlib

import pytest
from nacl.signing import SigningKey

from tests.support.mail import ALICE, compose
from tollkit import didkey
from tollkit.units import DAY
from tollkit.whitelist import BLOCKED, Treatment

AGENT = "agent@nowhere.test"


@pytest.fixture
def did(gateway, tmp_path):
    return gateway.mailtoll("sender", "did", tmp_path / "key").output.strip()


@pytest.fixture
def signed(gateway, did, tmp_path):
    arguments = ["sender", "sign", "--key", tmp_path / "key", "--to", ALICE]
    return gateway.mailtoll(*arguments, input=compose(AGENT, Message_ID="<1@a>")).stdout_bytes


def test_a_listed_key_passes_free_once_from_any_address(gateway, did, signed):
    gateway.whitelist(did)
    assert [gateway.send(AGENT, signed, "alice+x@mail.test") for _ in range(2)] == ["250", "250"]
    assert [each["reason"] for each in gateway.rows("deliveries")] == ["identity"]


@pytest.mark.parametrize(
    ("how", "reply"),
    [(None, "451 4.7.1 Pay 100"), (Treatment(80), "451 4.7.1 Pay 20"), (BLOCKED, "550")],
)
def test_the_mailboxs_list_sets_its_price(gateway, did, signed, how, reply):
    if how:
        gateway.whitelist(did, how=how)
    assert gateway.send(AGENT, signed).startswith(reply)


@pytest.mark.parametrize(
    "change",
    [
        (b"Hello.", b"Buy."),
        (b"Subject: Hello", b"Subject: Buy"),
        (b"<1@a>", b"<2@a>"),
        (b"agent@", b"boss@"),
        (b"t=1", b"t=x"),
    ],
)
def test_a_signature_is_bound_to_its_message(gateway, did, signed, change):
    gateway.whitelist(did)
    assert gateway.send(AGENT, signed.replace(*change)).startswith("451")


def test_a_signature_is_bound_to_its_recipient_and_its_week(gateway, did, signed):
    gateway.add_mailbox("dave@mail.test")
    gateway.whitelist(did, "dave@mail.test")
    assert gateway.send(AGENT, signed, "dave@mail.test").startswith("451")
    gateway.whitelist(did)
    gateway.clock.advance(8 * DAY)
    assert gateway.send(AGENT, signed).startswith("451")


def test_it_can_be_turned_off(make_gateway, did, signed):
    gateway = make_gateway(passes={"identity": False})
    gateway.whitelist(did)
    assert gateway.send(AGENT, signed).startswith("451")


def test_a_header_made_from_the_manual_alone_passes(gateway):
    key, now = SigningKey(bytes(32)), gateway.clock()
    did = didkey.did_of(bytes(key.verify_key))
    assert did == "did:key:z6MkiTBz1ymuepAQ4HEHYSF1H8quG5GLVVQR3djdX3mDooWp"
    digest = hashlib.sha256(f"From:{AGENT}\nMessage-ID:<1@a>\nSubject:Hello\nHello.".encode())
    statement = f"mailtoll/1\nIDENTITY\n{ALICE}\n{now}\n{digest.hexdigest()}"
    header = f"v=1; t={now}; did={did}; s={key.sign(statement.encode()).signature.hex()}"
    gateway.whitelist(did)
    assert (
        gateway.send(AGENT, compose(AGENT, Message_ID="<1@a>", X_Mailtoll_Identity=header)) == "250"
    )
