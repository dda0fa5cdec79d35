"""Letters through a relay that wants TLS and a login."""

import asyncio
import ssl
from contextlib import asynccontextmanager

import pytest
from aiosmtpd.smtp import SMTP, AuthResult

from policyd.letters.relay import RelayError, submit
from policyd.sandbox.lnd.credentials import Credentials
from tests.support.servers import free_endpoint, in_background
from tollkit.problems import Problem


class Relay:
    def __init__(self, directory):
        Credentials(directory).create_missing()
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.tls.load_cert_chain(directory / "tls.cert", directory / "tls.key")
        self.endpoint, self.received = free_endpoint(), []

    async def handle_DATA(self, _server, session, envelope):
        self.received.append((session.authenticated, envelope.mail_from, envelope.rcpt_tos))
        return "250 OK"

    @asynccontextmanager
    async def serving(self, tls):
        def protocol():
            return SMTP(
                self,
                hostname="relay.test",
                tls_context=self.tls if tls == "starttls" else None,
                auth_require_tls=tls == "starttls",
                authenticator=lambda *given: AuthResult(
                    success=tuple(given[-1]) == (b"toll", b"pass word"), handled=False
                ),
            )

        implicit = self.tls if tls == "implicit" else None
        loop = asyncio.get_running_loop()
        async with await loop.create_server(
            protocol, self.endpoint.host, self.endpoint.port, ssl=implicit
        ):
            yield


@pytest.fixture
def send(make_gateway, tmp_path):
    relay = Relay(tmp_path)
    (tmp_path / "relay.password").write_text("pass word\n")

    def run(offered, **settings):
        letters = {
            "relay": str(relay.endpoint),
            "username": "toll",
            "ca_file": "tls.cert",
        } | settings
        config = make_gateway(letters={name: it for name, it in letters.items() if it}).config
        with in_background(relay.serving(offered)):
            submit(
                config.letters, "mx.mail.test", "toll@mail.test", ["bob@x.example"], b"A: b\r\n\r\n"
            )
        return relay.received

    return run


@pytest.mark.parametrize("tls", ["starttls", "implicit"])
def test_a_letter_goes_over_tls_after_a_login(send, tls):
    assert send(tls, tls=tls) == [(True, "toll@mail.test", ["bob@x.example"])]


@pytest.mark.parametrize(
    ("offered", "settings", "cause"),
    [
        ("starttls", {"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ("none", {}, "STARTTLS"),
        ("starttls", {"username": "x"}, "535"),
    ],
)
def test_nothing_goes_to_a_relay_that_is_not_the_one_configured(send, offered, settings, cause):
    with pytest.raises(RelayError, match=cause):
        send(offered, tls="starttls", **settings)


def test_a_password_may_not_cross_a_network_in_the_clear(make_gateway):
    with pytest.raises(Problem, match=r'\[letters\]: .*set tls = "starttls"'):
        make_gateway(letters={"relay": "relay.test:587", "username": "toll"})
