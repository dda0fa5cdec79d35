"""SMTP, webhooks and stock Quince."""

import base64
import hmac
import json
import os
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from pipe_transport.wire.swarm import NODE
from policyd.sandbox import sink
from policyd.sandbox.client import http, wait_for
from tests.support.mail import compose, stranger
from tests.support.sandbox import Running
from tests.support.servers import free_endpoint, in_background
from tollkit.http import Api, json_response

SECRET = b"a secret of some length"
BRIDGE, SERVER = free_endpoint(), free_endpoint()


@pytest.fixture(scope="module")
def sandbox(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sandbox")
    (directory / "bridge.key").write_bytes(b"whsec_" + base64.b64encode(SECRET))
    changes = [
        "quince.enabled=true",
        f'route.bridge={{kind="webhook", url="http://{BRIDGE}/in", secret_file="bridge.key"}}',
        f'route.server={{kind="smtp", address="{SERVER}"}}',
    ]
    with Running.up(directory, *changes) as running:
        yield running


def ungated(sandbox, name, *arguments):
    added = sandbox.mailtoll("mailbox", "add", name, *arguments)
    assert sandbox.mailtoll("mailbox", "set", name, "--gating", "off").returncode == 0, added.stderr
    return added


def test_mail_waits_for_an_smtp_server_and_keeps_its_envelope(sandbox, tmp_path):
    sender = stranger()
    ungated(sandbox, "sam", "--route", "server")
    assert sandbox.send(sender, compose(sender), ["sam+x@mail.test"]).code == 250
    wait_for("a failed attempt", lambda: "by server: the mail server at" in sandbox.log("signer"))
    with in_background(sink.serving(SERVER, tmp_path / "in")):
        [file] = wait_for("the retry", lambda: list(tmp_path.glob("in/new/*")))
    assert file.read_text().startswith(f"Return-Path: <{sender}>\nDelivered-To: sam+x@mail.test\n")


def test_a_webhook_gets_a_signed_post_until_it_takes_it(sandbox):
    posts, sender = [], stranger()
    message = compose(sender)

    async def receive(request):
        posts.append(
            [
                *map(request.header, ("Webhook-Id", "Webhook-Timestamp", "Webhook-Signature")),
                request.body,
            ]
        )
        return json_response({}, 200 if len(posts) > 1 else 500)

    @asynccontextmanager
    async def bridge():
        api = Api({})
        api.add("POST", "/in", receive)
        with api.serving(BRIDGE):
            yield

    ungated(sandbox, "dmail", "--route", "bridge")
    with in_background(bridge()):
        sandbox.send(sender, message, ["dmail@mail.test"])
        wait_for("a second post", lambda: len(posts) > 1)

    name, at, signature, body = posts[1]
    mac = hmac.digest(SECRET, f"{name}.{at}.".encode() + body, "sha256")
    assert (name, signature) == (posts[0][0], f"v1,{base64.b64encode(mac).decode()}")
    assert base64.b64decode(json.loads(body)["mime"]).endswith(message)


def test_the_directory_shows_only_those_who_choose_it(sandbox):
    url = f"{sandbox.manifest['web']}/api/directory/lookup?username="
    assert http("GET", f"{url}alice").status == 404
    sandbox.mailtoll("mailbox", "set", "alice", "--listed")
    key = sandbox.api("GET", "/api/status").json["pubkey"]
    assert http("GET", f"{url}Alice").json == {"username": "alice", "pubkey": key}
    assert http("GET", url).status == 404


@pytest.mark.skipif(
    "MAILTOLL_QUINCE" not in os.environ, reason="$MAILTOLL_QUINCE names no built Quince"
)
def test_stock_quince_receives_awkward_mail_whole_signed_and_once(sandbox, tmp_path):
    built, api = Path(os.environ["MAILTOLL_QUINCE"]), free_endpoint()
    # It has no setting for its DHT, and must not reach for the public one.
    constants = json.dumps(str(built / "node_modules/hyperdht/lib/constants.js"))
    (tmp_path / "local.cjs").write_text(
        f"require({constants}).BOOTSTRAP_NODES.splice(0, 99, '{sandbox.manifest['dht']}')"
    )
    ports = {
        "HTTP_PORT": api.port,
        "SMTP_PORT": free_endpoint().port,
        "POP3_PORT": free_endpoint().port,
    }
    environment = {"HOME": str(tmp_path)} | {name: str(port) for name, port in ports.items()}
    quince = [NODE, "--require", tmp_path / "local.cjs", built / "dist/index.js"]
    subprocess.run([*quince, "init"], env=environment, check=True, capture_output=True)
    added = ungated(
        sandbox, "quinn", (tmp_path / ".quince/id_pub").read_text().strip(), "--route", "quince"
    )
    assert "Anyone who knows" in added.stderr
    subprocess.run(
        [*quince, *added.stdout.split()[-3:]], env=environment, check=True, capture_output=True
    )
    sender = stranger()
    for body in (b"caf\xe9\r\n", b"see quince:/media/x.jpg\r\n", b""):
        assert sandbox.send(sender, compose(sender, body), ["quinn@mail.test"]).code == 250

    with subprocess.Popen([*quince, "start"], env=environment, stdout=subprocess.DEVNULL) as daemon:
        try:
            wait_for("three deliveries", lambda: sandbox.log("signer").count("by quince") >= 3)
            messages = http("GET", f"http://{api}/api/inbox").json["messages"]
            first = http("GET", f"http://{api}/api/inbox/{messages[0]['id']}").json["body"]
        finally:
            daemon.kill()

    assert [each["signatureValid"] for each in messages] == [True] * 3
    assert base64.b64decode(first.partition("\r\n\r\n")[2]) == b"caf\xe9\r\n"
