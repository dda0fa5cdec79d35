import base64
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace
from uuid import uuid4

import pytest

from inboxd import api
from inboxd.config import Config
from inboxd.index import Index
from inboxd.link import Link
from inboxd.maildir import Maildir
from inboxd.store import Store
from pipe_transport.wire.keys import Identity
from pipe_transport.wire.packets import GateMessage, Payment
from policyd.sandbox.client import Sandbox
from tests.support.mail import ALICE, compose
from tests.support.servers import free_endpoint, in_background
from tollkit import settings

PAYMENT = Payment(method="lightning", amount=100, currency="sats", invoice_id="1")


@pytest.fixture
def home(tmp_path):
    """A daemon's parts, without the swarm."""
    alice, gateway = Identity.generate(), Identity.generate()

    def open_store():
        return Store(Index(tmp_path / "index"), Maildir(tmp_path / "Maildir"), time.time)

    def packet(message, inbox="gate", **fields):
        usual = {
            "id": str(uuid4()),
            "sender": "bob@x.example",
            "to": ALICE,
            "authenticated": True,
            "received_at": 1000,
            "payment": PAYMENT if inbox == "gate" else None,
            "sealed": base64.b64encode(alice.public.seal(message)).decode(),
        }
        return GateMessage(inbox=inbox, **usual | fields)

    def receive(message=None, inbox="gate", **fields):
        message = compose("Bob <bob@x.example>") if message is None else message
        made = packet(message, inbox, **fields)
        store.receive(made, message)
        return made.id

    def files():
        return [str(it.relative_to(maildir).parent) for it in maildir.rglob("*.mailtoll*")]

    store, maildir = open_store(), tmp_path / "Maildir"
    link = Link(alice, gateway.public, ALICE, store)
    return SimpleNamespace(**locals())


@pytest.fixture
def client(home, tmp_path):
    endpoint, token = free_endpoint(), "a-token-of-some-length"
    values = {"gateway": {"url": "http://x", "key": home.gateway.public.hex, "address": ALICE}}
    config = settings.check(Config, values, tmp_path / "inbox.toml")

    @asynccontextmanager
    async def serving():
        built = api.build(config, home.alice.public, token, home.store, home.link, time.time)
        with built.serving(endpoint):
            yield

    with in_background(serving()):
        yield Sandbox(tmp_path, {"inbox": f"http://{endpoint}", "inbox_token": token})
