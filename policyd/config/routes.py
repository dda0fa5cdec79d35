"""The settings of the ways out, and of mail that owners send."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from tollkit.settings import Count, FilePath, Listener, Section, Size, Switch
from tollkit.web_client import is_local, parse_url

BUILT_IN = ("hyperswarm", "quince", "nostr")
# Built in too, unless the file has a [route.postfix] of its own.
POSTFIX = "postfix"


def _private_enough(text: str) -> str:
    if not (parse_url(text).startswith("https:") or is_local(text)):
        raise ValueError("mail would travel in the clear; use https://")
    return text


class Route(Section):
    kind: Literal["lmtp", "smtp", "webhook"] = "lmtp"
    """A way to a mail system that exists already: "lmtp", "smtp" or "webhook"."""
    address: Listener | None = None
    """For a mail server: "inet:HOST:PORT" or, with LMTP, "unix:PATH"."""
    starttls: Switch = False
    url: Annotated[str, AfterValidator(_private_enough)] | None = None
    """For a webhook, with the secret that signs each POST."""
    secret_file: FilePath | None = None
    max_message_size: Size | None = None
    """If the other side takes less than the gate does."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.kind == "webhook" and not (self.url and self.secret_file):
            raise ValueError("a webhook needs url and secret_file")
        if self.kind != "webhook" and not self.address:
            raise ValueError(f'{self.kind} needs an address, such as "inet:127.0.0.1:24"')
        if self.kind == "smtp" and str(self.address).startswith("unix:"):
            raise ValueError('SMTP needs "inet:HOST:PORT"')
        return self


class Quince(Section):
    enabled: Switch = False
    """Deliver to stock Quince. Anyone who knows such a mailbox's key can take its mail."""


class Sending(Section):
    enabled: Switch = False
    """Let daemons send mail under their mailbox's address, through letters.relay."""
    recipients_per_day: Count = Field(100, ge=1)
    """For each mailbox."""
