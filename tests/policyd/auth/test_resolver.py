import socket
import time
from collections import Counter
from types import SimpleNamespace

import pytest

from policyd.admission.arrival import client_of
from policyd.auth import resolver as resolver_module
from policyd.auth import spf
from policyd.auth.resolver import DnsError, Resolver
from policyd.auth.verify import verify
from policyd.sandbox import nameserver
from policyd.sandbox.zone import TTL, Zone
from tests.support.mail import compose, sign
from tests.support.servers import free_endpoint, in_background
from tollkit.endpoints import Tcp
from tollkit.message import Message


@pytest.fixture
def counted(tmp_path, monkeypatch):
    """A lookup function, the count of queries by name, and a way to move dnspython's clock."""
    (tmp_path / "dns").write_text("broken.test SERVFAIL")
    zone, asked, endpoint, now = (
        Zone({}, tmp_path / "dns"),
        Counter(),
        free_endpoint(),
        [time.monotonic()],
    )
    monkeypatch.setattr(resolver_module, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def answer(query):
        name = query.question[0].name.to_text(omit_final_dot=True)
        asked[name] += 1
        response = zone.answer(query)
        if name == "no-soa.test":
            response.authority.clear()
        return response

    resolver = Resolver([endpoint], 20)
    with in_background(nameserver.serving(endpoint, answer)):
        yield lambda name: resolver.for_one_message().txt(name), asked, now


@pytest.mark.parametrize("name", ["x.example", "nothing.test"])
def test_answers_and_denials_are_kept_for_their_ttl(counted, name):
    txt, asked, now = counted
    assert txt(name) == txt(name)
    assert asked[name] == 1
    now[0] += TTL + 1
    txt(name)
    assert asked[name] == 2


def test_a_denial_without_a_ttl_is_not_kept(counted):
    txt, asked, _ = counted
    assert txt("no-soa.test") == txt("no-soa.test") == []
    assert asked["no-soa.test"] == 2


def test_a_fault_is_an_error_and_is_not_kept(counted):
    txt, asked, _ = counted
    for _ in range(2):
        with pytest.raises(DnsError):
            txt("broken.test")
    assert asked["broken.test"] == 2


def test_a_long_record_comes_whole_over_tcp(dns):
    dns.publish("long.test", "x" * 4000)
    assert dns.resolver().for_one_message().txt("long.test") == [b"x" * 4000]


def test_silent_dns_costs_a_message_one_deadline_and_gives_temperror(dns):
    message = compose("bob@x.example")
    for number in range(10):
        message = sign(dns, message, "x.example", "ed25519-sha256", f"s{number}")
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        resolver = Resolver([Tcp(*silent.getsockname())], deadline=0.4)

        checked = verify(
            Message.parse(message), client_of("127.0.0.1", "", "b@x.example"), resolver
        )

        silent.setblocking(False)
        with pytest.raises(BlockingIOError):  # fewer queries than lookups were wanted
            [silent.recv(512) for _ in range(6)]
    assert {checked.spf.result, checked.dmarc, *(it.result for it in checked.dkim)} == {"temperror"}


@pytest.mark.parametrize(
    ("record", "results"), [("ip4:127.0.0.1", {"pass"}), ("exists:%{l}.x.test", {"pass", "fail"})]
)
def test_an_spf_result_is_reused_only_where_the_sender_cannot_matter(dns, record, results):
    dns.publish("x.test", f"v=spf1 {record} -all")
    dns.add("bob.x.test A 127.0.0.1")
    resolver = dns.resolver()

    def check(address, sender):
        return spf.check(client_of(address, "helo", sender), resolver.for_one_message()).result

    assert {check("127.0.0.1", sender) for sender in ("bob@x.test", "eve@x.test")} == results
    assert check("127.0.0.2", "eve@x.test") == "fail"
