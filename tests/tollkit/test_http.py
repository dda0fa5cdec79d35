import asyncio
import gc

import pytest
from twisted.logger import LogLevel, formatEvent, globalLogPublisher

from tests.support.servers import free_endpoint
from tollkit.http import Api, json_response


@pytest.fixture
def complaints():
    found = []

    def observe(event):
        if event["log_level"] >= LogLevel.warn:
            found.append(f"{formatEvent(event)} {event.get('log_failure')}")

    gc.collect()  # what earlier tests left behind
    globalLogPublisher.addObserver(observe)
    yield found
    globalLogPublisher.removeObserver(observe)


def test_a_browser_that_leaves_mid_request_is_no_error_and_its_work_is_finished(complaints):
    async def visit():
        begun, left, finished = asyncio.Event(), asyncio.Event(), asyncio.Event()

        async def slow(request):
            request.notifyFinish().addErrback(lambda _: left.set())
            begun.set()
            await left.wait()
            finished.set()
            return json_response({})

        api, endpoint = Api({}), free_endpoint()
        api.add("GET", "/", slow)
        with api.serving(endpoint):
            _, writer = await asyncio.open_connection(endpoint.host, endpoint.port)
            writer.write(b"GET / HTTP/1.1\r\nHost: pay.test\r\n\r\n")
            await begun.wait()
            writer.close()
            await finished.wait()
            reader, writer = await asyncio.open_connection(endpoint.host, endpoint.port)
            writer.write(b"GET / HTTP/1.0\r\n\r\n")
            return await reader.read()

    assert asyncio.run(asyncio.wait_for(visit(), 30)).startswith(b"HTTP/1.0 200")
    gc.collect()  # a Deferred reports an unhandled failure when it is collected
    assert complaints == []
