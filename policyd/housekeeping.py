"""Keeps the tables from growing without end."""

from typing import NoReturn

from policyd.gateway import Gateway
from policyd.store import retention
from tollkit.daemon import repeat
from tollkit.units import MINUTE


async def run(gateway: Gateway) -> NoReturn:
    async def sweep() -> None:
        while await gateway.database.writing(retention.forget_some, gateway.config.retention):
            pass

    await repeat("forgetting old records", sweep, 10 * MINUTE)
