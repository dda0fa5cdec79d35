"""How much each client has sent today. It is only in memory, since addresses must not be stored."""

import threading
from collections import OrderedDict
from ipaddress import IPv4Address, IPv6Address

from tollkit.units import DAY

REMEMBERED_CLIENTS = 50_000

Client = IPv4Address | IPv6Address | None


class Allowances:
    """A client's day starts with its first message. Mail to plans is counted apart."""

    def __init__(self) -> None:
        self._days: OrderedDict[tuple[object, bool], tuple[float, int, str]] = OrderedDict()
        self._lock = threading.Lock()

    def used(self, client: Client, *, on_plan: bool, now: float) -> int:
        ends, count, _ = self._days.get((_network(client), on_plan), (now, 0, ""))
        return count if now < ends <= now + DAY else 0

    def use(self, client: Client, *, on_plan: bool, now: float, queue_id: str) -> None:
        key = _network(client), on_plan
        with self._lock:
            if not self.used(client, on_plan=on_plan, now=now):
                self._days.pop(key, None)
            ends, count, last = self._days.get(key, (now + DAY, 0, None))
            self._days[key] = ends, count + (not queue_id or queue_id != last), queue_id
            if len(self._days) > REMEMBERED_CLIENTS:
                self._days.popitem(last=False)


def _network(client: Client) -> object:
    if isinstance(client, IPv6Address):
        return client.ipv4_mapped or client.packed[:8]
    return client
