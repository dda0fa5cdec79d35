"""What the decision is made from."""

from dataclasses import dataclass
from typing import Literal

from tollkit.addresses import Address
from tollkit.whitelist import Entry

ChargeAt = Literal["message", "rcpt"]


@dataclass(frozen=True)
class Rules:
    """The admin's choices."""

    domains: frozenset[str]
    charge_at: ChargeAt
    price_sats: int
    max_size: int
    holds_per_hour: int


@dataclass(frozen=True)
class Envelope:
    sender: Address | None  # None for the null sender, and for one that cannot be read
    spf: str | None = None  # None if it was not worth checking
    size: int = 0
    submitted: bool = False  # the client has logged in

    @property
    def proven_sender(self) -> Address | None:
        return self.sender if self.spf == "pass" else None


@dataclass(frozen=True)
class Content:
    """What only the message itself can tell."""

    author: Address | None
    author_proven: bool = False
    muddled_author: bool = False  # From is there, but is not exactly one address
    disowned: bool = False  # DMARC fails, and the author's domain says to reject
    list_id: str | None = None
    list_proof: Literal["pass", "fail", "temperror"] = "fail"
    author_unknown: bool = False  # DNS failed, so the author is neither proven nor disproven
    automatic: bool = False  # list, bulk or machine mail, which no person is waiting on
    header_too_long: bool = False

    @property
    def proven_author(self) -> Address | None:
        return self.author if self.author_proven else None


@dataclass(frozen=True)
class Mail:
    envelope: Envelope
    content: Content | None = None  # None until the message has been read


@dataclass(frozen=True)
class Standing:
    """What the gateway has on record about this mail and this recipient."""

    has_mailbox: bool = False
    whitelist: frozenset[Entry] = frozenset()  # at least the entries that name this sender
    already_admitted: bool = False
    already_held: bool = False
    has_stamp: bool = False
    holds_this_hour: int = 0
