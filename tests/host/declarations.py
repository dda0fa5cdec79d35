"""The words in which a test describes a host and its mail. A list is a string, split at spaces."""

from dataclasses import dataclass, field
from itertools import count

_numbers = count(1)


@dataclass(frozen=True)
class Way:
    """How a message comes to the host."""

    client: str | None = None
    port: int = 25
    login: str | None = None
    earlier_client: str | None = None  # whom a relay got it from

    @property
    def is_submission(self):
        return self in (SENDMAIL, SUBMISSION)


SENDERS_SERVER, FORGERS_SERVER = "192.0.2.10", "192.0.2.66"

INTERNET = Way(SENDERS_SERVER)
FORGER = Way(FORGERS_SERVER)
BACKUP_MX = Way("192.0.2.2", earlier_client=SENDERS_SERVER)
FORGER_BY_BACKUP_MX = Way("192.0.2.2", earlier_client=FORGERS_SERVER)
FORWARDER = Way("192.0.2.3", earlier_client=SENDERS_SERVER)
OFFICE = Way("10.0.0.7")  # in mynetworks
LOGIN_ON_PORT_25 = Way("192.0.2.77", login="ann")
SUBMISSION = Way("192.0.2.77", port=587, login="ann")
SENDMAIL = Way()


@dataclass(frozen=True)
class Case:
    name: str
    to: str
    # Without mailtoll: the mailboxes and outside addresses that get a copy. If none, it is refused.
    reaches: str
    # The addresses whose lists decide. If there are none, the gate leaves the message alone.
    lists: str = ""
    way: Way = INTERNET

    # By default a friend and a stranger write, from a domain that is this case's alone.
    domain: str = field(default_factory=lambda: f"case{next(_numbers)}.example")
    sender: str | None = None
    envelope_sender: str | None = None
    fields: str = ""
    size: int = 0
    signed: bool = False

    # The lists that have the stranger too, and who therefore gets a copy before he pays.
    known_to: str = ""
    at_once: str = ""
    # What the stranger is told, such as "552", where that is not the host's usual demand.
    stranger_gets: str | None = None

    def author(self, role):
        return self.sender or f"{role}@{self.domain}"

    @property
    def is_forged(self):
        return FORGERS_SERVER in (self.way.client, self.way.earlier_client)

    @property
    def splits_an_alias(self):
        return bool(self.lists and self.known_to) and len(self.to.split()) == 1

    @property
    def is_for_sale(self):
        is_refused = (self.stranger_gets or "").startswith("5")
        return bool(self.lists) and not (self.is_forged or is_refused)


@dataclass(frozen=True)
class Host:
    gated: str
    # mailtoll's [gate] section.
    gate: dict
    # Lines after those that every host has. A service replaces the usual one of its name.
    main_cf: str
    master_cf: str = ""
    # By path, from /etc/postfix.
    files: dict = field(default_factory=dict)
    # Such as postmap, run in /etc/postfix.
    commands: str = ""
    unix_users: str = ""
    chroot: bool = False
    dovecot: bool = False
    postgresql: bool = False
    # mailtoll's other sections.
    settings: dict = field(default_factory=dict)
    # Who gets a copy of all mail.
    archive: str = ""
