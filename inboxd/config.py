"""The daemon's configuration. Names, defaults and limits stand here and nowhere else."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from pipe_transport.wire.keys import PublicKey
from pipe_transport.wire.swarm import SwarmSettings
from tollkit import settings
from tollkit.addresses import Address
from tollkit.endpoints import Tcp
from tollkit.settings import (
    BaseUrl,
    Duration,
    FilePath,
    HostPort,
    Section,
    Switch,
    section,
    written,
)
from tollkit.web_client import is_local, parse_url

DEFAULT_PATH = Path("~/.mailtoll/inbox.toml")


def _on_loopback(endpoint: Tcp) -> Tcp:
    if not endpoint.is_loopback:
        raise ValueError('the API has no TLS, so use a loopback address such as "127.0.0.1:2580"')
    return endpoint


def _local_url(text: str) -> str:
    if text and not is_local(parse_url(text)):
        raise ValueError('it is sent your mail, so use loopback, such as "http://127.0.0.1:8000/"')
    return text


class Gateway(Section):
    url: BaseUrl
    """Where this mailbox was registered."""
    key: Annotated[PublicKey, PlainValidator(lambda value: PublicKey.parse(str(value)))]
    """The gateway's public key. Mail is taken from this key alone."""
    address: Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
    """This mailbox's address there."""


class Paths(Section):
    key: FilePath = written("identity.key")
    """The key that owns the mailbox and opens its mail. Relative paths start at this file."""
    token: FilePath = written("api.token")
    """The API's bearer token."""
    maildir: FilePath = written("Maildir")
    """The main inbox. The gate inbox is its folder Gate."""
    index: FilePath = written("index.sqlite3")
    """The index of the mail. If it is deleted, the next start rebuilds it."""
    state: FilePath = written("state.sqlite3")
    """The whitelist, the rules and the decisions. Back it up."""


class Api(Section):
    listen: Annotated[HostPort, AfterValidator(_on_loopback)] = written("127.0.0.1:2580")
    """A loopback address."""
    require_token: Switch = True
    """Turn off for clients written against Quince. Every local user can then read the mail."""


class Agent(Section):
    command: tuple[str, ...] = ()
    """A program and its arguments, to decide on paid mail that no rule matches."""
    webhook: Annotated[str, AfterValidator(_local_url)] = ""
    """Or a URL on loopback to ask."""
    timeout: Annotated[Duration, Field(ge=1, le=600)] = written("30s")
    """After this the message stays pending."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.command and self.webhook:
            raise ValueError("set command or webhook, not both")
        return self


class Config(Section):
    gateway: Gateway = section()
    paths: Paths = section()
    api: Api = section()
    agent: Agent = section()
    swarm: SwarmSettings = section()

    @classmethod
    def load(cls, path: Path) -> "Config":
        return settings.load(
            cls, path, "create it with `mailtoll-inbox init`, or pass --config FILE"
        )
