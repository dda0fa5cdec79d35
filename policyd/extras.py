"""What each process asks of an extra. The core imports none, and loads one only if it is on."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

from policyd.admission.guests import Host
from tollkit.problems import Problem

if TYPE_CHECKING:
    from pipe_transport.outbox import Route
    from pipe_transport.signer import Signer
    from policyd.payments.cashier import Cashier
    from policyd.store.backend import Alarms
    from tollkit.http import Api


class Extra(Host, Protocol):
    def parse_key(self, text: str) -> str:
        """For a mailbox on its route. Raises ValueError."""

    def make_route(self, signer: Signer) -> Route: ...

    def add_pages(self, api: Api, cashier: Cashier | None) -> None: ...

    async def work_beside_web(self, cashier: Cashier | None, bell: Alarms) -> None: ...

    async def work_beside_policy(self) -> None: ...

    def faults(self) -> Iterable[str]:
        """For the doctor."""


def load_nostr(part: str) -> ModuleType:
    try:
        return import_module(f"policyd.nostr.{part}")
    except ModuleNotFoundError as error:
        raise Problem(f"Nostr needs {error.name}; run `pip install 'mailtoll[nostr]'`") from error
