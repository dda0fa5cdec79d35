"""Authenticates each message, and gives the verdict that needs its content."""

import asyncio
from concurrent.futures import Future

from policyd.gateway import Gateway
from policyd.smtp import milter
from tollkit import daemon
from tollkit.problems import Problem


async def serve(gateway: Gateway) -> None:
    settings = gateway.config.milter
    gateway.prepare_to_judge()
    stopped = milter.start(settings.listen, settings.socket_group, gateway)
    daemon.say_ready(settings.listen)
    await daemon.together(_watch(stopped), gateway.journal.run())


async def _watch(stopped: Future[None]) -> None:
    await asyncio.wrap_future(stopped)
    raise Problem("libmilter has stopped")
