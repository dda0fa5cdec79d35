"""Who is asking, and how often."""

import ipaddress
import math
from collections import OrderedDict
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from tollkit.daemon import Clock
from tollkit.http import HttpError, Request
from tollkit.units import HOUR

REMEMBERED_CLIENTS = 100_000


def client_address(
    request: Request, proxies: Sequence[IPv4Network | IPv6Network]
) -> IPv4Address | IPv6Address:
    """Only what our own proxies appended is believed."""
    client = ipaddress.ip_address(request.peer)
    hops = request.header("X-Forwarded-For").split(",")
    while hops and any(client in network for network in proxies):
        try:
            client = ipaddress.ip_address(hops.pop().strip())
        except ValueError:
            break
    return (client.ipv4_mapped or client) if isinstance(client, IPv6Address) else client


def client_network(request: Request, proxies: Sequence[IPv4Network | IPv6Network]) -> str:
    """The client's address or IPv6 /64."""
    client = client_address(request, proxies)
    return str(IPv6Network((int(client), 64), strict=False) if client.version == 6 else client)


class Throttle:
    """Allows each client so many attempts in the hour that starts with its first."""

    def __init__(
        self, per_hour: int, proxies: Sequence[IPv4Network | IPv6Network], clock: Clock
    ) -> None:
        self._proxies = proxies
        self._per_hour = per_hour
        self._clock = clock
        self._windows: OrderedDict[str, tuple[float, int]] = OrderedDict()

    def count(self, request: Request) -> None:
        client, now = client_network(request, self._proxies), self._clock()
        ends, attempts = self._windows.get(client, (now, 0))
        if ends <= now:
            self._windows.pop(client, None)
            ends, attempts = now + HOUR, 0
        if attempts >= self._per_hour:
            wait = {"Retry-After": str(math.ceil(ends - now))}
            raise HttpError(429, f"more than {self._per_hour} attempts in an hour; wait", wait)
        self._windows[client] = ends, attempts + 1
        if len(self._windows) > REMEMBERED_CLIENTS:
            self._windows.popitem(last=False)
