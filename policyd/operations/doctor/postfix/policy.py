"""Whether one smtpd service asks the policy service, at the right moment."""

from collections.abc import Iterator

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import restrictions, syntax
from policyd.wiring.instance import Settings
from policyd.wiring.policy import FAIL_CLOSED, FAIL_OPEN, KNOWN_USERS, VARIABLES
from policyd.wiring.restrictions import CLASSES, DATA, END_OF_DATA, LISTS, RECIPIENT, Restriction
from policyd.wiring.services import Role


def is_asked(config: Config, smtpd: Settings) -> bool:
    return any(_ours(config, smtpd, it) for name in LISTS for it in restrictions.read(smtpd, name))


def check(config: Config, smtpd: Settings, role: Role) -> Iterator[Finding]:
    for it in (it for name in LISTS for it in restrictions.read(smtpd, name)):
        if (FAIL_OPEN in it.argument or FAIL_CLOSED in it.argument) and not _has_classes(smtpd):
            yield fault(f"{CLASSES} lacks mailtoll's classes, so mail is deferred", APPLY)
        if service := _ours(config, smtpd, it):
            yield from _while_down(config, smtpd, role, service)
    if role is not Role.MX:
        return
    yield from _reached(config, smtpd, restrictions.at_rcpt(smtpd))
    yield from _reached(config, smtpd, (END_OF_DATA,))
    if config.gate.charge_at == "rcpt" and not config.gate.observe:
        for name in (DATA, END_OF_DATA):
            if _refusals(config, smtpd, restrictions.read(smtpd, name)):
                yield _refuses_paid_mail(name, 'move those checks, or set charge_at = "message"')


def _while_down(config: Config, smtpd: Settings, role: Role, service: str) -> Iterator[Finding]:
    action = syntax.option_of(service, "default_action")
    action = action or smtpd["smtpd_policy_service_default_action"]
    if role is Role.MX and not config.gate.observe:
        if not action.lower().startswith(("4", "defer")) or action.isdigit():
            yield fault(f"while the policy service is down, Postfix answers {action}", APPLY)
    elif action.upper() != "DUNNO":
        who = "the gate only observes, but mail" if config.gate.observe else "your own users' mail"
        yield fault(f"{who} is stopped while the policy service is down", APPLY)


def _reached(config: Config, smtpd: Settings, names: tuple[str, ...]) -> Iterator[Finding]:
    """Of lists that Postfix goes through one after the other."""
    lists = [restrictions.read(smtpd, name) for name in names]
    places = [
        (number, at)
        for number, each in enumerate(lists)
        for at, it in enumerate(each)
        if _ours(config, smtpd, it) and not it.only_warns
    ]
    if not places:
        name = RECIPIENT if RECIPIENT in names else names[0]
        yield fault(f"{name} does not ask the policy service", APPLY)
        return
    skipping = {place: _skipping(config, smtpd, lists[place[0]][: place[1]]) for place in places}
    number, at = min(places, key=lambda it: skipping[it] is not None)
    if permit := skipping[number, at]:
        # The milter still decides, but one reply then has to serve all recipients.
        is_minor = config.gate.charge_at == "message" and permit.is_open_ended
        yield (warning if is_minor else fault)(
            f"a permit in {names[number]} comes before the policy service: {permit}", APPLY
        )
    if END_OF_DATA not in names and not config.gate.observe:
        before = [*(it for each in lists[:number] for it in each), *lists[number][:at]]
        after = zip(names[number:], [lists[number][at:], *lists[number + 1 :]], strict=True)
        yield from _order(config, smtpd, before, dict(after))


def _order(
    config: Config, smtpd: Settings, before: list[Restriction], after: dict[str, list[Restriction]]
) -> Iterator[Finding]:
    checks_users = config.postfix_domains and smtpd.is_on("smtpd_reject_unlisted_recipient")
    if checks_users and not any(KNOWN_USERS in str(it) for it in before):
        level = fault if config.gate.charge_at == "rcpt" else warning
        yield level("the gate is asked about users whom Postfix then refuses as unknown", APPLY)
    # With the milter, nobody pays yet, and --apply has chosen the best place that there is.
    is_by_hand = not any(smtpd.uses(name, VARIABLES[name]) for name in after)
    if config.gate.charge_at == "rcpt" or is_by_hand:
        for name in (it for it in after if _refusals(config, smtpd, after[it])):
            yield _refuses_paid_mail(
                name, f"keep tables and permits out of {restrictions.RELAY}, and {APPLY}"
            )


def _skipping(config: Config, smtpd: Settings, before: list[Restriction]) -> Restriction | None:
    """What may end the list before it gets that far. One that always does comes first."""
    found = [
        it
        for it in before
        if not _is_added(config, smtpd, it) and restrictions.lets_strangers_by(it, smtpd, config)
    ]
    return min(found, key=lambda it: it.is_open_ended, default=None)


def _refusals(config: Config, smtpd: Settings, found: list[Restriction]) -> list[Restriction]:
    return restrictions.refusals([it for it in found if not _is_added(config, smtpd, it)])


def _refuses_paid_mail(name: str, fix: str) -> Finding:
    return warning(f"{name} may refuse mail after it was paid for", fix)


def _ours(config: Config, smtpd: Settings, it: Restriction) -> str | None:
    """The policy service with its options, as a stranger meets it."""
    if it.name == "check_client_access" and f"0.0.0.0/0 {FAIL_CLOSED}" in it.argument:
        it = next(iter(restrictions.read(smtpd, FAIL_CLOSED)), it)
    is_ours = it.name == "check_policy_service" and smtpd.names(it.argument, config.policy.listen)
    return it.argument if is_ours else None


def _is_added(config: Config, smtpd: Settings, it: Restriction) -> bool:
    answers = set(syntax.inline_entries(it.argument).values())
    is_for_logins = it.argument == f"static:{FAIL_OPEN}"
    return answers == {KNOWN_USERS} or is_for_logins or bool(_ours(config, smtpd, it))


def _has_classes(smtpd: Settings) -> bool:
    return {FAIL_OPEN, FAIL_CLOSED} <= set(smtpd.words(CLASSES))
