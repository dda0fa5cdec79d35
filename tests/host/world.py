"""What surrounds a host: DNS, a Lightning node, and everybody else's mail server.

It runs on the machine as a program, and pays each invoice that it reads from its input.
"""

import asyncio
import json
import sys
from contextlib import AsyncExitStack
from pathlib import Path

from policyd.sandbox import nameserver, sink
from policyd.sandbox.lnd import server as lnd
from policyd.sandbox.lnd import wallet
from policyd.sandbox.zone import Zone
from tests.host import add_ons
from tollkit.endpoints import Tcp

HOME = Path("/run/world")
DNS, LND, OUTSIDE = Tcp("127.0.0.1", 53), Tcp("127.0.0.1", 10009), Tcp("192.0.2.25", 2525)


async def serve():
    zone = Zone(json.loads((HOME / "zone.json").read_text()), HOME / "records")
    async with AsyncExitStack() as stack:
        for server in (
            nameserver.serving(DNS, zone.answer),
            lnd.serving(HOME / "lnd", LND),
            sink.serving(OUTSIDE, HOME / "outside"),
            *await add_ons.servers(),
        ):
            await stack.enter_async_context(server)
        print("ready", flush=True)
        while invoice := await asyncio.to_thread(sys.stdin.readline):
            print(await asyncio.to_thread(wallet.pay, HOME / "lnd", LND, invoice), flush=True)


if __name__ == "__main__":
    asyncio.run(serve())
