"""Whether one smtpd service shows each message to the milter, last."""

from collections.abc import Iterator

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import milter, syntax
from policyd.wiring.instance import Settings
from policyd.wiring.services import Role


def is_asked(config: Config, smtpd: Settings) -> bool:
    return bool(named_in(config, smtpd, "smtpd_milters")) and not milter.is_switched_off(smtpd)


def named_in(config: Config, settings: Settings, name: str) -> list[str]:
    return [it for it in settings.words(name) if settings.names(it, config.milter.listen)]


def check(config: Config, smtpd: Settings, role: Role) -> Iterator[Finding]:
    gate = config.gate
    if is_asked(config, smtpd):
        for ours in named_in(config, smtpd, "smtpd_milters"):
            yield from _options(config, smtpd, role, ours)
        if role is Role.MX and gate.charge_at == "message":
            yield from _sees_all(config, smtpd)
        elif obstacle := milter.obstacle_on(smtpd):
            yield fault(*obstacle)
    elif role is Role.MX and gate.charge_at == "message":
        if milter.is_switched_off(smtpd):
            yield fault(f"{smtpd.place(milter.OVERRIDE_OPTIONS)} switches the milter off", APPLY)
        else:
            yield fault("smtpd_milters does not name the milter", APPLY)
    if role is Role.MX and gate.charge_at == "rcpt" and not gate.observe:
        theirs = set(smtpd.words("smtpd_milters")) - set(named_in(config, smtpd, "smtpd_milters"))
        if (theirs or smtpd["smtpd_milter_maps"]) and not milter.is_switched_off(smtpd):
            yield warning(
                "a milter may refuse mail after it was paid for", 'set gate.charge_at = "message"'
            )


def _options(config: Config, smtpd: Settings, role: Role, ours: str) -> Iterator[Finding]:
    action = syntax.option_of(ours, "default_action") or smtpd["milter_default_action"]
    if role is Role.MX and not config.gate.observe:
        if action not in ("tempfail", "shutdown"):
            what = "fails open" if action == "accept" else f"has the default action {action}"
            yield fault(f"the milter {what} while it is down", APPLY)
    elif action != "accept":
        who = "the gate only observes, but mail" if config.gate.observe else "your own users' mail"
        yield fault(f"{who} is stopped while the milter is down", APPLY)
    protocol = syntax.option_of(ours, "protocol") or smtpd["milter_protocol"]
    if protocol != "6":
        yield fault(f"the milter is spoken to in protocol {protocol}, which alters mail", APPLY)


def _sees_all(config: Config, smtpd: Settings) -> Iterator[Finding]:
    if obstacle := milter.obstacle_on(smtpd):
        yield fault(*obstacle)
    first, *_ = named_in(config, smtpd, "smtpd_milters")
    milters = smtpd.words("smtpd_milters")
    if later := milters[milters.index(first) + 1 :]:
        yield fault(f"{later[0]} comes after mailtoll's milter, so paid mail misses it", APPLY)
    address = syntax.split(syntax.unbraced(first))[0]
    covering = ""
    for table in smtpd.words("smtpd_milter_maps"):
        if address in table:
            covering += table
        elif f" {table}," not in covering:
            yield fault(f"{table} in smtpd_milter_maps takes clients past the milter", APPLY)
