"""Authenticates each message, and gives the verdict that needs its content."""

import asyncio

from policyd.gateway import Gateway
from policyd.smtp import milter
from policyd.smtp.end_of_data import EndOfData
from tollkit import daemon


async def serve(gateway: Gateway) -> None:
    settings = gateway.config.milter
    end_of_data = EndOfData(
        gateway.config, gateway.database, gateway.gatekeeper, gateway.examiner, gateway.endorser
    )
    stopped = asyncio.wrap_future(milter.start(settings.listen, settings.socket_group, end_of_data))
    daemon.say_ready(settings.listen)
    await stopped
