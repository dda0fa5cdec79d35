"""Where each smtpd service asks the policy service: surely, and after the admin's refusals."""

from typing import NamedTuple

from policyd.config import Config
from policyd.postfix.aliases import spellings
from policyd.wiring import restrictions, services, syntax, trusted
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Settings
from policyd.wiring.lines import Wiring
from policyd.wiring.restrictions import END_OF_DATA, RECIPIENT, RELAY, RELAY_FIRST, Restriction
from policyd.wiring.services import Role
from policyd.wiring.variables import Variables

FAIL_OPEN = "mailtoll_policy_fail_open"
FAIL_CLOSED = "mailtoll_policy_fail_closed"
KNOWN_USERS = "reject_unlisted_recipient"

VARIABLES = {
    RECIPIENT: "mailtoll_recipient_check",
    RELAY: "mailtoll_relay_check",
    END_OF_DATA: "mailtoll_end_of_data_check",
}


class Place(NamedTuple):
    name: str
    before: int | None  # the index of a word, or None for the end
    later: list[Restriction]  # the refusals that come after it all the same
    swaps: bool = False  # the order of the two lists at RCPT


def add(editor: Editor, wiring: Wiring, smtpds: list[tuple[Settings, Role]]) -> None:
    config, variables, chief = wiring.config, Variables(editor), smtpds[0][0]
    with_classes = []
    for smtpd, role in smtpds:
        if role is not Role.FILTER_RETURN and _ask(variables, config, smtpd, role, chief):
            with_classes.append(smtpd)
    variables.write([smtpd for smtpd, _ in smtpds])
    if with_classes:
        editor.define("mailtoll_classes", f"{FAIL_OPEN}, {FAIL_CLOSED}")
        for settings in (editor.postfix.settings, *with_classes):
            editor.include(settings, restrictions.CLASSES, "mailtoll_classes", None)
    domains = [name for it in config.postfix_domains for name in spellings(it)]
    known = syntax.inline_table(dict.fromkeys(domains, KNOWN_USERS))
    definitions = {
        "mailtoll_known_users": f"check_recipient_access {known}",
        "mailtoll_policy": _by_client(config, chief),
        FAIL_CLOSED: wiring.policy_check(fails_open=False),
        FAIL_OPEN: wiring.policy_check(fails_open=True),
    }
    for name, value in definitions.items():
        editor.define(name, value)
    editor.drop_unused(*definitions)


def _ask(
    variables: Variables, config: Config, smtpd: Settings, role: Role, chief: Settings
) -> bool:
    """Returns whether a table chooses the check, which it can name only as a restriction class."""
    fails_closed = role is Role.MX and not config.gate.observe
    check = f"${FAIL_CLOSED if fails_closed else FAIL_OPEN}"
    needs_classes = fails_closed and bool(trusted.clients(config, smtpd))
    if needs_classes:
        is_usual = smtpd["mynetworks"] == chief["mynetworks"]
        check = "$mailtoll_policy" if is_usual else _by_client(config, smtpd)
    at_end = _within(config, smtpd, END_OF_DATA)
    variables.want(smtpd, END_OF_DATA, VARIABLES[END_OF_DATA], check, at_end.before)

    place = None
    # Where strangers are refused anyway, they must not be offered a pay link first.
    if role is Role.MX or services.admits_only(smtpd) is None:
        place = _at_rcpt(config, smtpd)
        # Postfix itself looks for the user only after the last list, when the toll is asked.
        checks_users = config.postfix_domains and smtpd.is_on("smtpd_reject_unlisted_recipient")
        if checks_users and not config.gate.observe:
            check = f"$mailtoll_known_users,{check}"
        variables.want(smtpd, place.name, VARIABLES[place.name], check, place.before)
        if place.swaps:
            variables.replace(smtpd, RELAY_FIRST, "no" if smtpd.is_on(RELAY_FIRST) else "yes")
    if config.gate.charge_at == "rcpt" and smtpd.is_on("smtpd_sasl_auth_enable"):
        needs_classes |= _learn_from_logins(variables, smtpd, place)
    return needs_classes


def _at_rcpt(config: Config, smtpd: Settings) -> Place:
    """An OK ends only its own list, so where one list has tables, the other may still serve."""
    first, second = restrictions.at_rcpt(smtpd)
    early, late = _within(config, smtpd, first), _within(config, smtpd, second)
    following = restrictions.refusals(restrictions.read(smtpd, second))
    places = [late, early._replace(later=early.later + following)]
    # Swapping can change the reply to mail that both lists refuse, which observing must not.
    if smtpd[RELAY_FIRST] and not (config.gate.observe or _would_probe_for_relaying(smtpd)):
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


def _learn_from_logins(variables: Variables, smtpd: Settings, place: Place | None) -> bool:
    """Without the milter, RCPT is where the gate learns whom users write to."""
    name = place.name if place else restrictions.at_rcpt(smtpd)[1]
    permits = (it.index for it in restrictions.read(smtpd, name) if it.name.startswith("permit"))
    index = next(permits, None)
    if place and (index is None or (place.before is not None and place.before <= index)):
        return False  # logins get as far as the check for strangers
    check = f"check_sasl_access,static:{FAIL_OPEN}"
    variables.want(smtpd, name, "mailtoll_login_check", check, index)
    return True


def _by_client(config: Config, smtpd: Settings) -> str:
    rules = [
        f"{trusted.pattern(network)} {FAIL_OPEN if is_trusted else FAIL_CLOSED}"
        for network, is_trusted in trusted.clients(config, smtpd)
    ]
    # A static table would answer for the client's name, before its address is looked up.
    rules += [f"0.0.0.0/0 {FAIL_CLOSED}", f"::/0 {FAIL_CLOSED}"]
    return f"check_client_access {syntax.rule_table('cidr', rules)}"
