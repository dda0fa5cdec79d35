import asyncio
import json
import subprocess
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from nostr_sdk import Keys, LocalRelayBuilder, uniffi_set_event_loop

from pipe_transport.wire.swarm import NODE
from policyd.nostr import keys
from policyd.sandbox.client import wait_for
from tests.support.servers import free_endpoint, in_background

CLIENT = Path(__file__).parents[1] / "nostr/client/client.js"


class User:
    """Everything that they do is done by nostr-tools."""

    def __init__(self):
        self.keys = Keys.generate()
        self.npub, self.hex = self.keys.public_key().to_bech32(), self.keys.public_key().to_hex()
        self.address, self.hash = f"{self.npub}@mail.test", keys.hash_of(self.keys.public_key())

    def do(self, verb, **order):
        order |= {"verb": verb, "secret": self.keys.secret_key().to_hex()}
        done = subprocess.run(
            [NODE, CLIENT, json.dumps(order)], capture_output=True, timeout=60, check=False
        )
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    def read(self, relay):
        return self.do("read", relay=relay)

    def messages(self, relay, count=1):
        def enough():
            found = self.read(relay)
            return len(found) >= count and found

        return wait_for(f"{count} messages", enough)


@contextmanager
def relay(shaped=lambda builder: builder, endpoint=None):
    """Yields its URL."""
    endpoint = endpoint or free_endpoint()

    @asynccontextmanager
    async def serving():
        running = shaped(LocalRelayBuilder().addr(endpoint.host).port(endpoint.port)).build()
        uniffi_set_event_loop(asyncio.get_running_loop())  # or it uses an earlier test's
        await running.run()
        yield
        running.shutdown()

    with in_background(serving()):
        yield f"ws://{endpoint}"
