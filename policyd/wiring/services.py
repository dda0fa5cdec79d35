"""Telling master.cf's smtpd services apart: who hands mail to each?"""

from enum import Enum

from policyd.postfix.settings import REINJECTION_NAME
from policyd.wiring import restrictions
from policyd.wiring.edits import AdminsOwn
from policyd.wiring.instance import Instance, Settings
from tollkit.endpoints import is_loopback

_SASL = "smtpd_sasl_auth_enable"
_SUBMISSION_PORTS = ("587", "submission", "465", "submissions", "smtps", "ssmtp")


class Role(Enum):
    MX = "takes mail from outside"
    SUBMISSION = "takes mail from your own users"
    FILTER_RETURN = "takes mail back from a content filter"
    REINJECTION = "takes paid and released mail back from mailtoll"


def classify(postfix: Instance) -> list[tuple[Settings, Role]]:
    """The chief MX service comes first."""
    services = [AdminsOwn(postfix, it.key) for it in postfix.running("smtpd")]
    roles = {it.key: _role(it) for it in services}
    undecided = [it for it in services if roles[it.key] is None]
    # Behind a proxy, even the MX listens on loopback.
    if undecided and Role.MX not in roles.values():
        chief = min(undecided, key=lambda it: (_marks_of_a_return(it), not _has_filter(it)))
        undecided.remove(chief)
    for it in undecided:
        if _skips_filter(it) or _marks_of_a_return(it):
            roles[it.key] = Role.FILTER_RETURN
    found = [(it, roles[it.key] or Role.MX) for it in postfix.running("smtpd")]
    return sorted(found, key=lambda it: (it[1] is not Role.MX, not _is_port_25(it[0])))


def having(postfix: Instance, role: Role) -> list[Settings]:
    return [it for it, its_role in classify(postfix) if its_role is role]


def is_reinjection(smtpd: Settings) -> bool:
    return smtpd["syslog_name"] == REINJECTION_NAME


def port_of(name: str) -> str:
    return name.rpartition(":")[2]


def is_on_loopback(smtpd: Settings) -> bool:
    host = smtpd.name.rpartition(":")[0]
    hosts = [host] if host else smtpd.words("inet_interfaces")
    return all(it == "loopback-only" or is_loopback(it.strip("[]")) for it in hosts)


def admits_only(service: Settings) -> set[str] | None:
    """The permits of a list that refuses all but the host's own clients, if there is one."""
    smtpd = AdminsOwn(service.instance, service.key)
    for name in (*restrictions.EARLY, restrictions.RELAY, restrictions.RECIPIENT):
        found = restrictions.read(smtpd, name)
        end = next((at for at, it in enumerate(found) if it.refuses_all), None)
        permits = {it.name for it in found[:end] if it.may_permit}
        if "permit_sasl_authenticated" in permits and not _is_port_25(smtpd):
            # Beside a login, these are there to refuse. Others may be what admits mail.
            permits -= {"check_sender_access", "check_sasl_access", "check_policy_service"}
        if end is not None and permits <= set(restrictions.OWN_CLIENTS):
            return permits
    return None


def _role(smtpd: Settings) -> Role | None:
    """None for a service whose role depends on the others."""
    if is_reinjection(smtpd):
        return Role.REINJECTION
    admitted, marks = admits_only(smtpd), _marks_of_a_return(smtpd)
    if port_of(smtpd.name) in _SUBMISSION_PORTS:
        return Role.SUBMISSION
    # Even if it admits only mynetworks: a relay in front of it then brings the strangers' mail.
    if _is_port_25(smtpd) and admitted != {"permit_sasl_authenticated"}:
        return Role.MX
    if admitted is not None:
        has_logins = "permit_sasl_authenticated" in admitted and smtpd.is_on(_SASL)
        is_return = marks > has_logins or (not has_logins and _skips_filter(smtpd))
        return Role.FILTER_RETURN if is_return else Role.SUBMISSION
    return None if smtpd.service.kind == "unix" or is_on_loopback(smtpd) or marks > 1 else Role.MX


def _is_port_25(smtpd: Settings) -> bool:
    """postscreen hands its clients to a service of type pass."""
    return smtpd.service.kind == "pass" or port_of(smtpd.name) in ("25", "smtp")


def _has_filter(smtpd: Settings) -> bool:
    return bool(smtpd["content_filter"] or smtpd["smtpd_proxy_filter"])


def _skips_filter(smtpd: Settings) -> bool:
    is_filtered = any(map(_has_filter, smtpd.instance.running("smtpd")))
    return is_filtered and not (_has_filter(smtpd) or smtpd["smtpd_upstream_proxy_protocol"])


def _marks_of_a_return(smtpd: Settings) -> int:
    """How many of the options it has that FILTER_README and SMTPD_PROXY_README give one."""
    own = {name: smtpd[name] for name in smtpd.overrides}
    marks = (
        "" in (own.get("content_filter"), own.get("smtpd_proxy_filter")),
        "no_unknown_recipient_checks" in own.get("receive_override_options", ""),
        bool(own.get("smtpd_authorized_xforward_hosts")),
    )
    # The first of two filters comes back to a service that names the second.
    return sum(marks) if any(marks[1:]) or not _has_filter(smtpd) else 0
