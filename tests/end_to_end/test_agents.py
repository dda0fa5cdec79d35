"""L402, with the independent client l402-requests."""

import pytest
from l402_requests import L402Client
from l402_requests.wallets import WalletBase

from policyd.sandbox.client import http, link_in
from tests.support.mail import ALICE, compose, stranger

JSON = {"Accept": "application/json"}


class Wallet(WalletBase):
    def __init__(self, sandbox):
        self.sandbox, self.paid = sandbox, 0

    async def pay_invoice(self, bolt11):
        self.paid += 1
        return self.sandbox.pay(bolt11)


@pytest.fixture
def wallet(sandbox):
    return Wallet(sandbox)


@pytest.fixture
def agent(wallet):
    return L402Client(wallet=wallet, trust_env=False)


def held(sandbox, sender):
    return link_in(sandbox.send(sender, compose(sender)).reply)


def test_an_agent_follows_the_link_and_its_message_is_delivered(sandbox, agent, wallet):
    sender = stranger("nowhere.test")
    link = held(sandbox, sender)
    unpaid = http("GET", link, **JSON)
    assert (unpaid.status, unpaid.json["priceSats"], unpaid.json["to"]) == (402, 100, ALICE)

    answer = agent.get(link, headers=JSON)

    assert (answer.status_code, wallet.paid) == (200, 1)
    assert answer.json()["state"] in ("paid", "forwarded")
    sandbox.arrived("gate", sender)
    assert http("GET", link, **JSON).status == 200


def test_a_credential_opens_only_its_own_message(sandbox, agent):
    link, other = held(sandbox, stranger()), held(sandbox, stranger())
    credential = agent.get(link, headers=JSON).request.headers["Authorization"]
    assert http("GET", other, Authorization=credential, **JSON).status == 402
    assert http("GET", other, Authorization=credential[:-64] + "0" * 64, **JSON).status == 401


def test_an_agent_buys_a_stamp_first_and_can_present_it_once(sandbox, agent, wallet):
    sender, url = stranger("nowhere.test"), f"{sandbox.manifest['web']}/stamp/{ALICE}"
    stamp = agent.get(url).json()
    assert (agent.get(url).json(), wallet.paid) == (stamp, 1)

    def stamped(recipient=ALICE):
        message = f"{stamp['header']}\r\n".encode() + compose(sender)
        return sandbox.send(sender, message, [recipient]).code

    assert [stamped(sandbox.add_mailbox("dave")), stamped(), stamped()] == [451, 250, 451]
    assert sandbox.arrived("gate", sender)[0]["payment"]["amount"] == 100

    second = agent.get(url).json()
    assert (second["stamp"] != stamp["stamp"], wallet.paid) == (True, 2)
    assert sandbox.send(sender, compose(sender), [second["address"]]).code == 250


@pytest.mark.parametrize(
    ("path", "status"), [("nobody@mail.test", 404), ("x", 404), (f"{ALICE}?size=99000000", 400)]
)
def test_no_stamp_is_sold_for_mail_that_could_not_be_delivered(sandbox, path, status):
    assert http("GET", f"{sandbox.manifest['web']}/stamp/{path}").status == status
