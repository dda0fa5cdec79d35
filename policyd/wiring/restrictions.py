"""Reading smtpd's restriction lists: what may end a list with OK, and what may refuse."""

from collections.abc import Iterator
from dataclasses import dataclass

from policyd.config import Config
from policyd.wiring import syntax
from policyd.wiring.instance import Settings

RECIPIENT = "smtpd_recipient_restrictions"
RELAY = "smtpd_relay_restrictions"
DATA = "smtpd_data_restrictions"
END_OF_DATA = "smtpd_end_of_data_restrictions"
EARLY = ("smtpd_client_restrictions", "smtpd_helo_restrictions", "smtpd_sender_restrictions")
LISTS = (*EARLY, RELAY, RECIPIENT, DATA, END_OF_DATA)
CLASSES = "smtpd_restriction_classes"
RELAY_FIRST = "smtpd_relay_before_recipient_restrictions"

RELAY_CHECKS = ("reject_unauth_destination", "defer_unauth_destination")
OWN_CLIENTS = (
    "permit_sasl_authenticated",
    "permit_mynetworks",
    "permit_inet_interfaces",
    "permit_tls_clientcerts",
)
_WITH_ARGUMENT = ("check_", "reject_rbl", "reject_rhsbl", "permit_dnswl", "permit_rhswl", "sleep")


@dataclass(frozen=True)
class Restriction:
    name: str  # empty for a table that stands alone
    argument: str = ""
    only_warns: bool = False
    index: int = 0  # of the word where it begins, in the list as it is written

    def __str__(self) -> str:
        return f"{self.name} {self.argument}".strip()

    @property
    def is_table(self) -> bool:
        return not self.name or (self.name.startswith("check_") and self.name.endswith("_access"))

    @property
    def is_open_ended(self) -> bool:
        """A table or a policy service can answer anything, today or after its next edit."""
        return self.is_table or self.name == "check_policy_service"

    @property
    def may_permit(self) -> bool:
        return self.is_open_ended or self.name.startswith("permit")

    @property
    def may_refuse(self) -> bool:
        """A recipient whom Postfix is the destination for."""
        refuses = self.is_open_ended or self.name.startswith(("reject", "defer"))
        return refuses and not self.only_warns and self.name not in RELAY_CHECKS

    @property
    def refuses_all(self) -> bool:
        return self.name in ("reject", "defer") and not self.only_warns


def parse(settings: Settings, value: str) -> Iterator[Restriction]:
    words = (
        (index, word)
        for index, written in enumerate(syntax.split(value))
        for word in syntax.split(settings.expand(written))
    )
    for index, word in words:
        if only_warns := word.lower() == "warn_if_reject":
            word = next(words, (index, word))[1]
        if ":" in word:
            yield Restriction("", word, only_warns, index)
        elif word in settings.words(CLASSES):
            yield Restriction(word, "", only_warns, index)
        else:
            has_argument = word.lower().startswith(_WITH_ARGUMENT) and word != "check_relay_domains"
            argument = next(words, (index, ""))[1] if has_argument else ""
            yield Restriction(word.lower(), argument, only_warns, index)


def read(settings: Settings, name: str, within: tuple[str, ...] = ()) -> list[Restriction]:
    """With each restriction class replaced by its members."""
    found = []
    for it in parse(settings, settings.written(name)):
        if it.name in settings.words(CLASSES) and it.name not in within:
            found += [
                Restriction(each.name, each.argument, it.only_warns or each.only_warns, it.index)
                for each in read(settings, it.name, (*within, it.name))
            ]
        else:
            found.append(it)
    return found


def at_rcpt(settings: Settings) -> tuple[str, str]:
    """The last two lists that RCPT passes, in their order."""
    return (RELAY, RECIPIENT) if settings.is_on(RELAY_FIRST) else (RECIPIENT, RELAY)


def lets_strangers_by(it: Restriction, settings: Settings, config: Config) -> bool:
    """Whether it may end its list for a client that the policy service has to see."""
    gate = config.gate
    if it.name not in OWN_CLIENTS:
        return it.may_permit
    if it.name == "permit_sasl_authenticated" or gate.charge_at == "message":
        return False  # the milter sees them anyway
    if it.name == "permit_mynetworks":
        is_trusted = gate.trust_mynetworks and not (gate.backup_mx or gate.trusted_forwarders)
        return bool(settings["mynetworks"]) and not is_trusted
    return True


def refusals(restrictions: list[Restriction]) -> list[Restriction]:
    """Those that mail for one of Postfix's own domains can reach."""
    found = []
    for it in restrictions:
        if it.name in ("permit", "permit_auth_destination"):
            break
        if it.may_refuse:
            found.append(it)
    return found
