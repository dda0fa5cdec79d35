"""Authenticates each message, and gives the verdict that needs its content."""

import asyncio
from concurrent.futures import Future

from policyd.roles.live import Live
from policyd.smtp import milter
from tollkit import daemon
from tollkit.problems import Problem


async def serve(live: Live) -> None:
    settings = live.gateway.config.milter
    stopped = milter.start(settings.listen, settings.socket_group, lambda: live.gateway)
    daemon.say_ready(settings.listen)
    await daemon.together(_watch(stopped), live.follow())


async def _watch(stopped: Future[None]) -> None:
    await asyncio.wrap_future(stopped)
    raise Problem("libmilter has stopped")
