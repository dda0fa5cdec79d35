"""Every SMTP reply that mailtoll gives. The cause of a fault goes to the log, never in here."""

from dataclasses import dataclass, replace

from policyd.admission.gatekeeper import Case
from policyd.config import Config
from policyd.gate.verdict import Reason
from tollkit.message import MAX_FIELDS, MAX_HEADER_BYTES


@dataclass(frozen=True)
class Reply:
    code: int
    status: str
    text: str

    @property
    def is_final(self) -> bool:
        return self.code >= 500

    def as_temporary(self) -> "Reply":
        return replace(self, code=451, status="4" + self.status[1:])

    def __str__(self) -> str:
        return f"{self.code} {self.status} {self.text}"


FAULT = Reply(451, "4.3.0", "Temporary fault at the toll gate; try again later")
SEPARATELY = Reply(452, "4.5.3", "Send to this recipient in a separate transaction")

_REFUSALS = {
    Reason.NO_MAILBOX: Reply(550, "5.1.1", "No such mailbox"),
    Reason.TOO_LARGE: Reply(552, "5.3.4", "The message is larger than {max_size} bytes"),
    Reason.HEADER_TOO_LONG: Reply(
        552, "5.3.4", f"The header has more than {MAX_FIELDS} fields or {MAX_HEADER_BYTES} bytes"
    ),
    Reason.DMARC_REJECT: Reply(
        550, "5.7.26", "The message fails DMARC, and the From domain says to reject it"
    ),
    Reason.SPF_FAIL: Reply(550, "5.7.23", "SPF forbids this server to send for that sender"),
    Reason.DNS_TROUBLE: Reply(
        451, "4.4.3", "DNS failed while checking the sender; try again later"
    ),
    Reason.TOO_MANY_HOLDS: Reply(
        451, "4.7.1", "Too many unpaid messages from this sender; try again in an hour"
    ),
}


def bad_request(cause: str) -> Reply:
    return Reply(451, "4.3.5", f"Bad policy request: {cause}")


def objection(config: Config, case: Case) -> Reply | None:
    """What to tell the sender's server about this recipient; None for a plain 250."""
    if refusal := _REFUSALS.get(case.verdict.reason):
        return replace(refusal, text=refusal.text.format(max_size=config.gate.max_message_size))
    if not case.charged:
        return None
    # Without a notice, the reply is the only place where the sender can find the link.
    if config.gate.unpaid == "hold" and case.hold and case.hold.noticed:
        return None
    return toll(config, case)


def toll(config: Config, case: Case) -> Reply:
    """The link comes first, because Postfix cuts a long reply."""
    assert case.hold
    assert case.mailbox
    text = f"Pay {case.hold.price_sats} sats at {config.pay_link(case.hold.token)} "
    text += f"to reach {case.mailbox.address}"
    if config.gate.unpaid != "reject":
        return Reply(451, "4.7.1", text)
    return Reply(550, "5.7.1", text if case.hold.parcel_id else f"{text}, then send again")
