"""Ann takes her mail by a daemon. Ben stays in Postfix, and both are behind a content filter."""

from contextlib import ExitStack

import pytest

from pipe_transport.wire.swarm import NODE, SIDECAR
from policyd.sandbox.client import Sandbox, wait_for
from tests.host.declarations import FORGER, SENDMAIL, Case, Host
from tests.host.machine import PROJECT
from tests.host.mailtoll import SWARM
from tests.host.scene import Scene

ANN, BEN = "ann@home.test", "ben@home.test"
INBOX, GATE_INBOX = "daemon", "daemon/.Gate"
INBOX_CONFIG = "/run/ann/inbox.toml"

HOST = Host(
    gated="home.test",
    gate={"observe": False},
    main_cf="""
        virtual_mailbox_domains = home.test
        virtual_mailbox_maps = inline:{ ann@home.test=ann/, ben@home.test=ben/ }
        virtual_alias_maps = texthash:/etc/postfix/virtual
        content_filter = scan:[127.0.0.1]:10024
        receive_override_options = no_address_mappings
    """,
    master_cf="""
        scan unix - - n - 4 smtp
        127.0.0.1:10025 inet n - n - - smtpd
          -o content_filter= -o receive_override_options=no_milters
    """,
    files={
        "virtual": """
            sales@home.test  ann@home.test
            team@home.test   ann@home.test, ben@home.test
        """
    },
)
# Where each leads for a sender whom everybody knows.
GATED = (
    Case("her own address", ANN, reaches=INBOX),
    Case("an extension", "ann+shop@home.test", reaches=INBOX),
    Case("her alias", "sales@home.test", reaches=INBOX),
    Case("an alias of both", "team@home.test", reaches=f"ben {INBOX}"),
    Case("both by name", f"{ANN} {BEN}", reaches=f"ben {INBOX}"),
    Case("the other user", BEN, reaches="ben"),
)
LOCAL = (
    Case("cron", ANN, reaches=INBOX, way=SENDMAIL, sender="root@mx.home.test"),
    Case("a redirect", "team@home.test", reaches=f"ben {INBOX}", way=SENDMAIL),
)
FORGED = Case("forged", "sales@home.test", reaches="", way=FORGER)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    logs = tmp_path_factory.mktemp("one_daemon")
    with Scene.built(HOST, [*GATED, *LOCAL, FORGED], logs) as scene, ExitStack() as stack:
        machine, mailtoll = scene.machine, scene.mailtoll

        def inbox(*arguments):
            return machine.run("mailtoll-inbox", "--config", INBOX_CONFIG, *arguments)

        dht = [NODE, PROJECT / "policyd/sandbox/testnet.js", SIDECAR, 49000, "/run/dht"]
        stack.enter_context(machine.running(*dht, log="/var/log/dht.log"))
        mailtoll.install(HOST)
        mailtoll.wire("--apply")
        wait_for("the DHT", machine.file("/run/dht").exists)
        mailtoll.start()

        mailtoll.run("mailbox", "add", ANN, inbox("key").strip())
        mailtoll.wire("--apply")
        inbox("init", ANN, "--gateway=http://127.0.0.1:8025")
        machine.configure(INBOX_CONFIG, swarm=SWARM, paths={"maildir": f"/var/mail/{INBOX}"})
        daemon = ["mailtoll-inbox", "--config", INBOX_CONFIG, "run"]
        stack.enter_context(machine.running(*daemon, log="/var/log/inbox.log"))

        token = machine.file("/run/ann/api.token").read_text().strip()
        api = Sandbox(None, {"inbox": "http://127.0.0.1:2580", "inbox_token": token})
        wait_for("her daemon", lambda: machine.call(api.is_connected))
        friends = [case.author("friend") for case in GATED]
        mailtoll.run("whitelist", "add", BEN, *friends)
        for friend in friends:
            entry = {"type": "address", "value": friend}
            assert machine.call(api.api, "POST", "/api/gate/whitelist", entry).status == 201
        wait_for("her list to reach the gateway", lambda: machine.call(api.is_connected))
        yield scene


def fate_of(scene, message):
    return scene.fates([message])[message.case.name]


@pytest.mark.parametrize("case", GATED + LOCAL, ids=lambda it: it.name)
def test_free_mail_passes_the_filter_and_arrives_once(scene, case):
    (message,) = scene.send([case], "friend")

    fate = fate_of(scene, message)

    assert (set(fate.in_outline().replies.values()), fate.places) == ({"2"}, case.reaches.split())
    for copy in fate.copies:
        assert copy.text.count("X-Filtered:") == 1
        assert "X-Mailtoll-Verdict" not in copy.text


@pytest.mark.parametrize("case", GATED, ids=lambda it: it.name)
def test_a_strangers_mail_arrives_once_when_he_has_paid(scene, case):
    (message,) = scene.send([case], "stranger")
    unpaid = fate_of(scene, message)
    assert (set(unpaid.in_outline().replies.values()), unpaid.places) == ({"4"}, [])

    for _ in case.reaches.split():
        for link in scene.links(message):
            scene.pay(link)
        scene.settle()
        scene.retry([message])

    paid = fate_of(scene, message)
    assert set(paid.in_outline().replies.values()) == {"2"}
    assert paid.places == case.reaches.replace(INBOX, GATE_INBOX).split()
    for copy in paid.copies:
        # Paid mail for her alone goes straight to her daemon.
        is_handed_back = copy.where == "ben" or case.to == "team@home.test"
        assert copy.text.count("X-Filtered:") == is_handed_back
        assert "X-Mailtoll-Verdict" not in copy.text


def test_forged_mail_for_her_alias_is_refused_in_smtp(scene):
    fate = fate_of(scene, *scene.send([FORGED], "friend")).in_outline()
    assert (fate.replies, fate.places) == ({FORGED.to: "5"}, [])


def test_the_doctor_finds_nothing_wrong_with_the_wiring(scene):
    assert scene.mailtoll.findings() == []
