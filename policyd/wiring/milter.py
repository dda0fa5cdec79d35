"""Puts the milter last, on each smtpd service that takes mail from outside or from users."""

import re

from policyd.wiring import syntax, trusted
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Settings
from policyd.wiring.lines import Wiring
from policyd.wiring.services import Role
from policyd.wiring.variables import Variables
from tollkit.problems import Problem

OVERRIDE_OPTIONS = "receive_override_options"

_OPEN, _CLOSED = "mailtoll_milter_fail_open", "mailtoll_milter_fail_closed"
_STAGES_WITH_QUEUE_ID = ("data", "end_of_header", "end_of_data")


def add(editor: Editor, wiring: Wiring, services: list[tuple[Settings, Role]]) -> None:
    variables = Variables(editor)
    for smtpd, role in services:
        if role is Role.MX or (role is Role.SUBMISSION and _is_safe_for_users(smtpd)):
            if obstacle := obstacle_on(smtpd):
                raise Problem("; ".join(obstacle))
            if is_switched_off(smtpd):
                _switch_on_alone(editor, smtpd)
            is_closed = role is Role.MX and not wiring.config.gate.observe
            milter = f"${_CLOSED if is_closed else _OPEN}"
            variables.want(smtpd, "smtpd_milters", "mailtoll_milter", milter, None)
            tables = _after_their_tables(smtpd)
            tables += _for_trusted_clients(wiring, smtpd) if is_closed else []
            if tables:
                value = ", ".join(tables)
                variables.want(smtpd, "smtpd_milter_maps", "mailtoll_milter_maps", value, 0)
    variables.write([smtpd for smtpd, _ in services])
    editor.define(_CLOSED, wiring.milter(fails_open=False))
    editor.define(_OPEN, wiring.milter(fails_open=True))
    editor.drop_unused(_CLOSED, _OPEN)


def is_switched_off(smtpd: Settings) -> bool:
    options = [it.lower() for it in smtpd.words(OVERRIDE_OPTIONS)]
    return "no_milters" in options or smtpd["smtpd_milters"].upper() == "DISABLE"


def obstacle_on(smtpd: Settings) -> tuple[str, str] | None:
    """What keeps the milter from doing its work there, and the way out."""
    if smtpd["smtpd_proxy_filter"]:
        return (
            f"{smtpd.place('smtpd_proxy_filter')} hides each message from milters",
            'run that filter as a content_filter or as a milter, or set gate.charge_at = "rcpt"',
        )
    if smtpd.is_on("smtpd_sasl_auth_enable") and "auth_authen" not in _macros(smtpd, "mail"):
        return (
            f"{smtpd.place('milter_mail_macros')} hides logins from the milter",
            "add {auth_authen} to it",
        )
    if "rcpt_addr" not in _macros(smtpd, "rcpt"):
        return (
            f"{smtpd.place('milter_rcpt_macros')} hides the real recipient from the milter",
            "add {rcpt_addr} to it",
        )
    if not any("i" in _macros(smtpd, it) for it in _STAGES_WITH_QUEUE_ID):
        return (
            f"{smtpd.place('milter_end_of_data_macros')} hides the queue id from the milter",
            "add i to it",
        )
    return None


def _macros(smtpd: Settings, stage: str) -> list[str]:
    return [syntax.unbraced(it) for it in smtpd.words(f"milter_{stage}_macros")]


def _is_safe_for_users(smtpd: Settings) -> bool:
    return not (is_switched_off(smtpd) or obstacle_on(smtpd))


def _switch_on_alone(editor: Editor, smtpd: Settings) -> None:
    """The admin's own milters stay off."""
    options = smtpd.words(OVERRIDE_OPTIONS)
    if (others := [it for it in options if it.lower() != "no_milters"]) != options:
        editor.replace(smtpd, OVERRIDE_OPTIONS, ",".join(others))
        if smtpd["smtpd_milter_maps"]:
            editor.replace(smtpd, "smtpd_milter_maps", "")
    if smtpd["smtpd_milters"]:
        editor.replace(smtpd, "smtpd_milters", "")


def _after_their_tables(smtpd: Settings) -> list[str]:
    """What smtpd_milter_maps finds for a client takes the place of smtpd_milters."""
    theirs = smtpd.words("smtpd_milter_maps")
    if theirs and not smtpd.instance.has_rule_tables:
        raise Problem(
            f"{smtpd.place('smtpd_milter_maps')} would let clients past the milter; "
            'upgrade to Postfix 3.7, or set gate.charge_at = "rcpt"'
        )
    rules = ["/^DISABLE$$/ $mailtoll_milter", "/(.+)/ $${1}, $mailtoll_milter"]
    appending = syntax.rule_table("regexp", rules)
    return [f"pipemap:{{ {syntax.literal(it)}, {appending} }}" for it in theirs]


def _for_trusted_clients(wiring: Wiring, smtpd: Settings) -> list[str]:
    """Their list is smtpd_milters as it stands at that time, with our options changed."""
    rules = [
        f"{trusted.pattern(network)} {'trusted' if is_trusted else 'other'}"
        for network, is_trusted in trusted.clients(wiring.config, smtpd)
    ]
    if not rules:
        return []
    closed, opened = (syntax.unbraced(wiring.milter(fails_open=it)) for it in (False, True))
    pattern = re.sub(r"[^\w=,:-]", ".", closed)
    steps = [
        syntax.rule_table("cidr", rules),
        "inline:{ {trusted = $smtpd_milters} }",
        syntax.rule_table("regexp", [f"/^(.*){pattern}(.*)$$/ $${{1}}{opened}$${{2}}"]),
    ]
    return [f"pipemap:{{ {', '.join(steps)} }}"]
