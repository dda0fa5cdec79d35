"""How the milter's verdict reaches intake: in a header field that only we can write.

Its MAC covers the queue id, the recipient and the message's fingerprint, so it cannot be moved
to other mail. Intake removes it. Mail without a good one is decided again there.
"""

import hmac
from dataclasses import dataclass

from policyd.admission.arrival import VERDICT_FIELD, Arrival
from policyd.gate.verdict import Reason
from tollkit.addresses import Address
from tollkit.message import Message


@dataclass(frozen=True)
class Endorsement:
    reason: Reason
    spf: str
    author_proven: bool
    size: int


class Endorser:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def write(self, arrival: Arrival, recipient: Address, reason: Reason) -> str:
        content = arrival.mail.content
        author = "proven" if content and content.author_proven else "unproven"
        claims = f"1 {reason} {arrival.mail.envelope.spf} {author} {arrival.mail.envelope.size}"
        return f"{claims} {self._mac(claims, arrival.queue_id, recipient, arrival.fingerprint)}"

    def read(
        self, message: Message, queue_id: str, recipient: Address, fingerprint: str
    ) -> Endorsement | None:
        for field in message.named(VERDICT_FIELD):
            claims, _, mac = field.text.rpartition(" ")
            expected = self._mac(claims, queue_id, recipient, fingerprint)
            if hmac.compare_digest(mac.encode(), expected.encode()):
                _, reason, spf, author, size = claims.split(" ")
                return Endorsement(Reason(reason), spf, author == "proven", int(size))
        return None

    def _mac(self, claims: str, queue_id: str, recipient: Address, fingerprint: str) -> str:
        covered = "\n".join(
            ["verdict", queue_id, str(recipient.without_tag()), fingerprint, claims]
        )
        return hmac.new(self._secret, covered.encode(), "sha256").hexdigest()
