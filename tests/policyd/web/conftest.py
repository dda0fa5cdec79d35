from contextlib import ExitStack, asynccontextmanager

import pytest

from policyd.payments.counter import Counter
from policyd.web.site import site
from tests.support.servers import free_endpoint, in_background


@pytest.fixture
def serve(make_gateway):
    """Takes settings by section, and returns a gateway whose site is at its `url`."""

    def start(**sections):
        gateway, endpoint = make_gateway(**sections), free_endpoint()

        @asynccontextmanager
        async def serving():
            with site(gateway, Counter(gateway)).serving(endpoint):
                yield

        stack.enter_context(in_background(serving()))
        gateway.endpoint, gateway.url = endpoint, f"http://{endpoint}"
        return gateway

    with ExitStack() as stack:
        yield start
