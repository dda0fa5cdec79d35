"""X-Mailtoll-Identity: the holder of a did:key signs one message for one recipient."""

from contextlib import suppress

from pipe_transport.wire.keys import Identity, PublicKey
from tollkit import didkey
from tollkit.addresses import Address
from tollkit.message import Field, Message
from tollkit.units import DAY

FIELD = "X-Mailtoll-Identity"
MAX_FIELDS = 50
MAX_AGE = 7 * DAY  # servers retry for five
MAX_AHEAD = DAY


def sign(signer: Identity, recipient: Address, fingerprint: str, now: int) -> Field:
    signature = signer.sign(_statement(recipient, now, fingerprint))
    did = didkey.did_of(bytes(signer.public))
    return Field.of(
        FIELD, f"v=1; t={now};\r\n\tdid={did};\r\n\ts={signature[:64]}\r\n\t{signature[64:]}"
    )


def signer_of(message: Message, recipient: Address, fingerprint: str, now: int) -> str | None:
    """The first did:key whose signature holds for this recipient."""
    for field in message.named(FIELD)[:MAX_FIELDS] if message.message_id else ():
        pairs = (tag.partition("=") for tag in "".join(field.text[:1000].split()).split(";"))
        tags = {name: value for name, _, value in pairs}
        with suppress(KeyError, ValueError):
            key, at = PublicKey.parse(didkey.key_of(tags["did"]).hex()), int(tags["t"])
            fresh = tags["v"] == "1" and now - MAX_AGE <= at <= now + MAX_AHEAD
            if fresh and key.has_signed(_statement(recipient, at, fingerprint), tags["s"]):
                return tags["did"]
    return None


def _statement(recipient: Address, at: int, fingerprint: str) -> bytes:
    return f"mailtoll/1\nIDENTITY\n{recipient.without_tag()}\n{at}\n{fingerprint}".encode()
