"""Nothing here connects to anything but the tests' own name server."""

import pytest

from policyd.nostr.relay_guard import check_url, is_safe


@pytest.mark.parametrize(
    "url",
    [
        *("ws://relay.example.org", "https://relay.example.org", "wss://", "wss://localhost"),
        *("wss://127.0.0.1", "wss://10.0.0.1:7777", "wss://169.254.169.254", "wss://100.64.0.1"),
        *(
            "wss://0.0.0.0",
            "wss://224.0.0.1",
            "wss://2130706433",
            "wss://0x7f.1",
            "wss://0177.0.0.1",
        ),
        *("wss://[::1]", "wss://[fd00::1]", "wss://[::ffff:10.0.0.1]", "wss://[64:ff9b::a00:1]"),
        *("wss://intranet", "wss://printer.local", "wss://a.localhost", "wss://db.internal."),
        *("wss://a.example@127.0.0.1", "wss://127.0.0.1\\@a.example", "wss://a.example:0"),
        *("wss://a.example#@127.0.0.1", "wss://a.example\n", "wss://ａ.example"),  # noqa: RUF001
    ],
)
def test_a_url_that_is_not_public_wss_is_refused(url):
    with pytest.raises(ValueError, match="relays: "):
        check_url(url, any_relay=False)


@pytest.mark.parametrize(
    "url", ["wss://Relay.example.org", "wss://a.example:444/v1?x=1", "wss://9.9.9.9"]
)
def test_a_public_url_is_taken(url):
    assert check_url(url, any_relay=False) == url


def test_the_admin_can_allow_private_relays():
    assert check_url("ws://127.0.0.1:7777", any_relay=True)


@pytest.mark.parametrize(
    ("records", "safe"),
    [
        (["A 9.9.9.9"], True),
        (["A 9.9.9.9", "AAAA ::1"], False),
        (["A 192.168.0.1"], False),
        ([], False),
    ],
)
def test_a_name_is_safe_only_if_all_its_addresses_are_public(dns, records, safe):
    for record in records:
        dns.add(f"relay.test {record}")
    assert is_safe("wss://relay.test", dns.resolver().for_one_message()) == safe
