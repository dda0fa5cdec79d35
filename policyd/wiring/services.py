"""Telling master.cf's smtpd services apart: who hands mail to each?"""

from enum import Enum

from policyd.wiring import restrictions
from policyd.wiring.instance import Instance, Settings
from tollkit.endpoints import is_loopback

REINJECTION_LOG_NAME = "postfix/mailtoll-reinject"

_SUBMISSION_PORTS = ("587", "submission", "465", "submissions", "smtps", "ssmtp")


class Role(Enum):
    MX = "takes mail from outside"
    SUBMISSION = "takes mail from your own users"
    FILTER_RETURN = "takes mail back from a content filter"
    REINJECTION = "takes paid and released mail back from mailtoll"


def classify(postfix: Instance) -> list[tuple[Settings, Role]]:
    """The chief MX service comes first."""
    services = postfix.running("smtpd")
    roles = {it.key: _role(it) for it in services}
    undecided = [it for it in services if roles[it.key] is None]
    undecided.sort(key=lambda it: not (it["content_filter"] or it["smtpd_proxy_filter"]))
    undecided.sort(key=_has_marks_of_a_return)
    # Behind a proxy, even the MX listens on loopback.
    if undecided and Role.MX not in roles.values():
        roles[undecided.pop(0).key] = Role.MX
    has_filter = any(it["content_filter"] or it["smtpd_proxy_filter"] for it in services)
    for it in undecided:
        skips_filter = has_filter and not (it["content_filter"] or it["smtpd_proxy_filter"])
        is_return = _has_marks_of_a_return(it) or (skips_filter and not _has_proxy(it))
        roles[it.key] = Role.FILTER_RETURN if is_return else Role.MX
    found = [(it, roles[it.key] or Role.MX) for it in services]
    return sorted(found, key=lambda it: (it[1] is not Role.MX, not _is_port_25(it[0])))


def having(postfix: Instance, role: Role) -> list[Settings]:
    return [it for it, its_role in classify(postfix) if its_role is role]


def is_reinjection(smtpd: Settings) -> bool:
    return smtpd["syslog_name"] == REINJECTION_LOG_NAME


def port_of(name: str) -> str:
    return name.rpartition(":")[2]


def _role(smtpd: Settings) -> Role | None:
    """None for a service on loopback, whose role depends on the others."""
    if is_reinjection(smtpd):
        return Role.REINJECTION
    admitted = _admits_only(smtpd)
    if port_of(smtpd.name) in _SUBMISSION_PORTS or "permit_sasl_authenticated" in (admitted or ()):
        return Role.SUBMISSION
    if admitted is not None:
        is_return = _has_marks_of_a_return(smtpd) and not smtpd["content_filter"]
        return Role.FILTER_RETURN if is_return else Role.SUBMISSION
    host = smtpd.name.rpartition(":")[0].strip("[]")
    is_local = smtpd.service.kind == "unix" or is_loopback(host)
    return None if is_local and not _is_port_25(smtpd) else Role.MX


def _is_port_25(smtpd: Settings) -> bool:
    """postscreen hands its clients to a service of type pass."""
    return smtpd.service.kind == "pass" or port_of(smtpd.name) in ("25", "smtp")


def _has_proxy(smtpd: Settings) -> bool:
    return bool(smtpd["smtpd_upstream_proxy_protocol"])


def _admits_only(smtpd: Settings) -> set[str] | None:
    """The permits of a list that refuses all but the host's own clients."""
    for name in (*restrictions.EARLY, restrictions.RELAY, restrictions.RECIPIENT):
        permits: set[str] = set()
        for it in restrictions.read(smtpd, name):
            if it.refuses_all:
                return permits
            if it.name in restrictions.OWN_CLIENTS:
                permits.add(it.name)
            elif it.name.startswith("permit") or (
                it.is_open_ended and not _is_for_logins(smtpd, name)
            ):
                break
    return None


def _is_for_logins(smtpd: Settings, name: str) -> bool:
    """On a service for logins, tables refuse senders. Elsewhere they may be what admits mail."""
    permits = {it.name for it in restrictions.read(smtpd, name)}
    return "smtpd_sasl_auth_enable" in smtpd.overrides and "permit_sasl_authenticated" in permits


def _has_marks_of_a_return(smtpd: Settings) -> bool:
    own = {name: smtpd[name] for name in smtpd.overrides}
    return not smtpd["content_filter"] and (
        "" in (own.get("content_filter"), own.get("smtpd_proxy_filter"))
        or "no_unknown_recipient_checks" in own.get("receive_override_options", "")
        or bool(own.get("smtpd_authorized_xforward_hosts"))
    )
