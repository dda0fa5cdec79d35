"""What the cashier needs from a Lightning node."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Literal, Protocol

from tollkit.problems import Problem


class RailError(Problem):
    """The rail cannot be used just now. This says nothing about any invoice."""


@dataclass(frozen=True)
class Bill:
    reference: str  # the rail's own name for it
    request: str  # what the payer's wallet reads


@dataclass(frozen=True)
class Settlement:
    reference: str
    msat: int


Status = Settlement | Literal["open", "void"]


class Rail(Protocol):
    """Every method has a deadline, and raises RailError if the rail does not answer."""

    name: str

    async def issue(self, sats: int, memo: str, lifetime: int) -> Bill: ...

    async def look_up(self, reference: str) -> Status:
        """An invoice is void once it can never be paid."""

    async def cancel(self, reference: str) -> None:
        """Try to make it void. Only a lookup tells whether a payment came first."""

    def subscribe(self) -> AbstractAsyncContextManager[AsyncIterator[Settlement]]:
        """Settlements from now on, which may include other applications'."""
