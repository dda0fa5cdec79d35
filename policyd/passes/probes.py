"""The senders of `mailtoll doctor --probe`, which plays a friend and a stranger from this host.

Each address is good for one recipient and a few minutes. The gate takes it as proven, and as
coming from outside.
"""

import hmac
import re
from dataclasses import replace
from typing import Literal

from policyd.gate.facts import Envelope, Mail
from tollkit.addresses import Address
from tollkit.units import MINUTE

Part = Literal["friend", "stranger"]

PREFIX = "mailtoll-probe."
LIFETIME = 10 * MINUTE

_SENDER = re.compile(re.escape(PREFIX) + r"(friend|stranger)\.([0-9]{1,12})\.[0-9a-f]{20}")


class Probes:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def sender(self, part: Part, domain: str, recipient: Address, now: int) -> Address:
        return Address(self._name(part, now + LIFETIME, recipient), domain)

    def is_genuine(self, sender: Address | None, recipient: Address, now: int) -> bool:
        match = _SENDER.fullmatch(sender.local) if sender else None
        if match is None or int(match[2]) <= now:
            return False
        return hmac.compare_digest(match[0], self._name(match[1], int(match[2]), recipient))

    def _name(self, part: str, expires_at: int, recipient: Address) -> str:
        covered = f"probe\n{part}\n{expires_at}\n{recipient}".encode()
        return (
            f"{PREFIX}{part}.{expires_at}.{hmac.digest(self._secret, covered, 'sha256').hex()[:20]}"
        )


def as_from_outside(mail: Mail) -> Mail:
    envelope = replace(mail.envelope, spf="pass", is_probe=True)
    content = mail.content and replace(mail.content, failed_policy=None, author_unknown=False)
    return Mail(envelope, content)


def is_a_friends_probe(envelope: Envelope) -> bool:
    return envelope.is_probe and str(envelope.sender).startswith(f"{PREFIX}friend.")
