"""Assembles the daemon, and runs it for good."""

import asyncio
import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import NoReturn

from inboxd import agent, api, web
from inboxd.api.guard import Guard
from inboxd.config import Config, Paths
from inboxd.desk import Desk
from pipe_transport.wire.swarm import Swarm
from tollkit import daemon
from tollkit.daemon import Clock
from tollkit.files import PRIVATE, write_durably
from tollkit.http import Api, Request
from tollkit.problems import Problem

MIN_TOKEN_LENGTH = 16
SCAN_SECONDS = 2
AGENT_SECONDS = 60


class _LargeRequest(Request):
    max_body_bytes = 8 * 1024 * 1024  # a long letter, or a whole whitelist


async def serve(config: Config, clock: Clock = time.time) -> None:
    token = api_token(config.paths) if config.api.require_token else None
    desk = await asyncio.to_thread(Desk.open, config, clock)
    with closing(desk.store), serving_http(desk, token):
        daemon.say_ready(f"{config.gateway.address} on http://{config.api.listen}")
        jobs = [
            _stay_connected(desk),
            daemon.repeat("reading the Maildir", desk.catch_up, SCAN_SECONDS),
        ]
        if config.agent.command or config.agent.webhook:
            consult, wake = partial(agent.consult, desk), desk.link.mail_pending
            jobs.append(daemon.repeat("asking the agent", consult, AGENT_SECONDS, wake))
        await daemon.together(*jobs)


@contextmanager
def serving_http(desk: Desk, token: str | None) -> Iterator[None]:
    guard = Guard(token, desk.clock)
    # Raw mail is a stranger's text, which a browser must never run.
    app = Api({"Content-Security-Policy": "default-src 'none'; sandbox"}, guard.check)
    api.add_routes(app, desk, guard)
    web.add_routes(app, desk, guard)
    with app.serving(desk.config.api.listen, _LargeRequest):
        yield


async def _stay_connected(desk: Desk) -> NoReturn:
    """The connection is made with both ends' keys, so a new key needs a new swarm."""
    config, link = desk.config, desk.link
    while True:
        link.key_changed.clear()
        swarm = link.swarm = Swarm(
            desk.keys.current, config.swarm, link.converse, dial=link.gateway
        )
        async with asyncio.TaskGroup() as group:
            running = group.create_task(swarm.run())
            await link.key_changed.wait()
            running.cancel()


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
