from contextlib import ExitStack, asynccontextmanager

import pytest

from policyd.web.clients import Throttle
from policyd.web.pay_page import PayPage
from policyd.web.registration import Registrar
from policyd.web.site import site
from tests.support.servers import free_endpoint, in_background


@pytest.fixture
def serve(make_gateway):
    """Takes settings by section, and returns a gateway whose site is at its `url`."""

    def start(**sections):
        gateway, endpoint = make_gateway(**sections), free_endpoint()
        config, database = gateway.config, gateway.database
        throttle = Throttle(config.registration.attempts_per_hour, gateway.clock)
        registrar = Registrar(config, database, gateway.keyring.public_key(), throttle)

        @asynccontextmanager
        async def serving():
            with site(PayPage(database, "lnd"), registrar).serving(endpoint):
                yield

        stack.enter_context(in_background(serving()))
        gateway.endpoint, gateway.url = endpoint, f"http://{endpoint}"
        return gateway

    with ExitStack() as stack:
        yield start
