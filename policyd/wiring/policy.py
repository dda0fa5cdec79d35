"""Where each smtpd service asks the policy service: surely, and after the admin's refusals."""

from typing import NamedTuple

from policyd.config import Config
from policyd.wiring import restrictions, syntax, trusted
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Settings
from policyd.wiring.lines import Wiring, spellings
from policyd.wiring.restrictions import END_OF_DATA, RECIPIENT, RELAY, RELAY_FIRST, Restriction
from policyd.wiring.services import Role
from policyd.wiring.variables import Variables

_OPEN, _CLOSED = "mailtoll_policy_fail_open", "mailtoll_policy_fail_closed"
_VARIABLES = {
    RECIPIENT: "mailtoll_recipient_check",
    RELAY: "mailtoll_relay_check",
    END_OF_DATA: "mailtoll_end_of_data_check",
}


class Place(NamedTuple):
    name: str
    before: int | None  # the index of a word, or None for the end
    later: list[Restriction]  # the refusals that come after it all the same
    swaps: bool = False  # the order of the two lists at RCPT


def add(editor: Editor, wiring: Wiring, services: list[tuple[Settings, Role]]) -> None:
    config, variables = wiring.config, Variables(editor)
    for smtpd, role in services:
        if role is not Role.FILTER_RETURN:
            _ask(variables, config, smtpd, role)
    variables.write([smtpd for smtpd, _ in services])
    domains = [name for it in config.postfix_domains for name in spellings(it)]
    known = syntax.inline_table(dict.fromkeys(domains, "reject_unlisted_recipient"))
    definitions = {
        "mailtoll_known_users": f"check_recipient_access {known}",
        "mailtoll_policy": _by_client(config, services[0][0]),
        _CLOSED: wiring.policy_check(fails_open=False),
        _OPEN: wiring.policy_check(fails_open=True),
    }
    for name, value in definitions.items():
        editor.define(name, value)
    editor.drop_unused(*definitions)


def _ask(variables: Variables, config: Config, smtpd: Settings, role: Role) -> None:
    """Reads the lists as the admin wrote them, since `variables` changes nothing yet."""
    is_closed = role is Role.MX and not config.gate.observe
    check = f"${_CLOSED}" if is_closed else f"${_OPEN}"
    needs_classes = is_closed and bool(trusted.clients(config, smtpd))
    if needs_classes:
        is_usual = smtpd["mynetworks"] == variables.chief(smtpd)["mynetworks"]
        check = "$mailtoll_policy" if is_usual else _by_client(config, smtpd)
    # Postfix itself looks for the user only after the last list, when the toll has been asked.
    checks_users = is_closed and config.postfix_domains
    first = ""
    if checks_users and smtpd.is_on("smtpd_reject_unlisted_recipient"):
        first = "$mailtoll_known_users,"
    place = _at_rcpt(config, smtpd, may_swap=is_closed)
    variables.want(smtpd, place.name, _VARIABLES[place.name], first + check, place.before)
    if place.swaps:
        variables.replace(smtpd, RELAY_FIRST, "no" if smtpd.is_on(RELAY_FIRST) else "yes")
    last = _within(config, smtpd, END_OF_DATA)
    variables.want(smtpd, END_OF_DATA, _VARIABLES[END_OF_DATA], check, last.before)
    if config.gate.charge_at == "rcpt" and smtpd.is_on("smtpd_sasl_auth_enable"):
        needs_classes |= _learn_from_logins(variables, smtpd, place)
    if needs_classes:
        names = f"{_OPEN},{_CLOSED}"
        variables.want(smtpd, restrictions.CLASSES, "mailtoll_classes", names, None)


def _at_rcpt(config: Config, smtpd: Settings, *, may_swap: bool) -> Place:
    """An OK ends only its own list, so where one list has tables, the other may still serve."""
    first, second = restrictions.at_rcpt(smtpd)
    early, late = _within(config, smtpd, first), _within(config, smtpd, second)
    following = restrictions.refusals(restrictions.read(smtpd, second))
    places = [late, early._replace(later=early.later + following)]
    if may_swap and smtpd[RELAY_FIRST] and not _would_probe_for_relaying(smtpd):
        places.append(early._replace(swaps=True))
    return min(places, key=lambda it: (len(it.later), it.swaps, it.name != RECIPIENT))


def _within(config: Config, smtpd: Settings, name: str) -> Place:
    """As late in that list as every stranger gets."""
    found = restrictions.read(smtpd, name)
    for it in found:
        if it.refuses_all or restrictions.lets_strangers_by(it, smtpd, config):
            rest = [each for each in found if each.index >= it.index]
            return Place(name, it.index, restrictions.refusals(rest))
    return Place(name, None, [])


def _would_probe_for_relaying(smtpd: Settings) -> bool:
    """Whether the recipient list counts on the relay list to have stopped spammers first."""
    for it in restrictions.read(smtpd, RECIPIENT):
        if it.name in (*restrictions.RELAY_CHECKS, "reject_unverified_recipient"):
            return it.name == "reject_unverified_recipient"
    return False


def _learn_from_logins(variables: Variables, smtpd: Settings, place: Place) -> bool:
    """Without the milter, RCPT is where the gate learns whom users write to."""
    permits = (it.index for it in restrictions.read(smtpd, place.name) if it.may_permit)
    index = next(permits, None)
    if index is None or index == place.before:
        return False
    check = f"check_sasl_access,static:{_OPEN}"
    variables.want(smtpd, place.name, "mailtoll_login_check", check, index)
    return True


def _by_client(config: Config, smtpd: Settings) -> str:
    rules = [
        f"{trusted.pattern(network)} {_OPEN if is_trusted else _CLOSED}"
        for network, is_trusted in trusted.clients(config, smtpd)
    ]
    # The last table also takes a client whose address is unknown.
    table = f"unionmap:{{ {syntax.rule_table('cidr', rules)}, static:{_CLOSED} }}"
    first = syntax.rule_table("regexp", ["/^([a-z_]+)/ $$1"])
    return f"check_client_access pipemap:{{ {table}, {first} }}"
