"""A configuration file means today what it meant to the release."""

import subprocess

import pytest

from tests.upgrade.releases import TODAY

LEAST = """
[gateway]
domains = ["mail.test", "shop.test"]
hostname = "mx.mail.test"
[web]
public_url = "https://pay.mail.test/"
"""
FILES = {
    "least.toml": LEAST,
    "tuned.toml": f"""{LEAST}
        [paths]
        keys = "../keys"
        sockets = "/run/mailtoll"
        [database]
        url = "postgresql+psycopg://toll:p%40ss@[::1]:5433/toll?sslmode=verify-full"
        password_file = "db.password"
        [gate]
        charge_at = "rcpt"
        unpaid = "hold"
        price_sats = 21
        max_message_size = "20MiB"
        hold_expiry = "3d"
        surcharge_sats = 5
        exempt_recipients = ["sales", "Info@Shop.test"]
        trusted_networks = ["127.0.0.1", "192.0.2.0/24"]
        blocked_senders = ["a@x.example", "*.y.example", "<list.z.example>"]
        greylist = true
        [auth]
        dmarc_quarantine = "refuse"
        spf_fail = "charge"
        trusted_sealers = ["lists.example"]
        [work]
        enabled = true
        [milter]
        listen = "unix:run/milter"
        socket_group = "postfix"
        [signer]
        lmtp_socket = "run/lmtp"
        [letters]
        return_path = "bounces@mail.test"
        [lightning]
        node = "cln"
        [nostr]
        enabled = true
        relays = ["ws://127.0.0.1:7000"]
        [dns]
        nameservers = ["127.0.0.1", "localhost:5353"]
        """,
    # The admin's own route may have a name that has since been built in.
    "routes.toml": f"""{LEAST}
        [domain."mail.test"]
        route = "postfix"
        price_sats = 7
        [domain."shop.test"]
        route = "dovecot"
        gated = false
        [route.postfix]
        kind = "smtp"
        address = "inet:127.0.0.1:10025"
        max_message_size = "1MB"
        [route.dovecot]
        address = "unix:/run/dovecot/lmtp"
        [route.hook]
        kind = "webhook"
        url = "http://127.0.0.1:8000/mail"
        secret_file = "hook.key"
        """,
    "inbox.toml": """
        [gateway]
        url = "https://pay.mail.test"
        key = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
        address = "alice@mail.test"
        [agent]
        command = ["triage", "--strict"]
        """,
}


@pytest.mark.parametrize("name", [*FILES, "from-init.toml"])
def test_a_file_keeps_its_meaning(release, tmp_path, name):
    file = tmp_path / name
    if name in FILES:
        file.write_text(FILES[name])
    else:
        init = [release.program("mailtoll"), "--config", file, "init", "--domain", "mail.test"]
        subprocess.run(init, check=True, capture_output=True)

    old, new = (it.describe("settings", file)[str(file)] for it in (release, TODAY))

    assert len(old) > 10
    assert {key: new.get(key) for key in old} == old
