"""What the decision answers."""

from dataclasses import dataclass
from enum import StrEnum, auto


class Action(StrEnum):
    ADMIT = auto()
    CHARGE = auto()
    REFUSE = auto()
    NEED_MESSAGE = auto()


class Reason(StrEnum):
    """The values are stored and logged, so they never change."""

    OTHER_DOMAIN = auto()
    SUBMISSION = auto()
    ROLE = auto()
    LIST = auto()
    WHITELIST = auto()
    STAMP = auto()
    DUPLICATE = auto()

    STRANGER = auto()

    NO_MAILBOX = auto()
    TOO_LARGE = auto()
    HEADER_TOO_LONG = auto()
    DMARC_REJECT = auto()
    SPF_FAIL = auto()
    DNS_TROUBLE = auto()
    TOO_MANY_HOLDS = auto()


@dataclass(frozen=True)
class Verdict:
    action: Action
    reason: Reason
    price_sats: int = 0

    def __str__(self) -> str:
        return f"{self.action} ({self.reason})"


def admit(reason: Reason) -> Verdict:
    return Verdict(Action.ADMIT, reason)


def refuse(reason: Reason) -> Verdict:
    return Verdict(Action.REFUSE, reason)


def charge(price_sats: int) -> Verdict:
    return Verdict(Action.CHARGE, Reason.STRANGER, price_sats)


NEED_MESSAGE = Verdict(Action.NEED_MESSAGE, Reason.STRANGER)
