"""Assembles the daemon, and runs it for good."""

import secrets
import time
from contextlib import closing

from inboxd import api
from inboxd.config import Config, Paths
from inboxd.index import Index
from inboxd.link import Link
from inboxd.maildir import Maildir
from inboxd.store import Store
from pipe_transport.wire.keys import Identity
from pipe_transport.wire.swarm import Swarm
from tollkit import daemon
from tollkit.daemon import Clock
from tollkit.files import PRIVATE, write_durably
from tollkit.problems import Problem

MIN_TOKEN_LENGTH = 16


async def serve(config: Config, clock: Clock = time.time) -> None:
    identity = Identity.load(config.paths.key)
    token = api_token(config.paths) if config.api.require_token else None
    with closing(Index(config.paths.index)) as index:
        store = Store(index, Maildir(config.paths.maildir), clock)
        link = Link(identity, config.gateway.key, str(config.gateway.address), store)
        with api.build(config, identity.public, token, store, link, clock).serving(
            config.api.listen
        ):
            daemon.say_ready(f"{config.gateway.address} on http://{config.api.listen}")
            await Swarm(identity, config.swarm, link.converse, dial=config.gateway.key).run()


def api_token(paths: Paths) -> str:
    """Made if it is missing, so deleting the file is the way to change it."""
    if not paths.token.exists():
        write_durably(paths.token, f"{secrets.token_hex(32)}\n".encode(), PRIVATE)
    token = paths.token.read_text(errors="replace").strip()
    if len(token) < MIN_TOKEN_LENGTH or not token.isascii():
        raise Problem(
            f"{paths.token} needs at least {MIN_TOKEN_LENGTH} ASCII characters; "
            "delete it to get a new token"
        )
    return token
