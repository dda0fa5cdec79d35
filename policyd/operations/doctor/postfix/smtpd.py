"""One smtpd service: does it ask the gate as its role requires?"""

from collections.abc import Iterator
from itertools import takewhile

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix import milter, policy
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import restrictions, services
from policyd.wiring.instance import Settings
from policyd.wiring.restrictions import EARLY, RECIPIENT, RELAY, RELAY_CHECKS
from policyd.wiring.services import Role
from tollkit.endpoints import Unix


def check(config: Config, smtpd: Settings, role: Role) -> Iterator[Finding]:
    yield from _relaying(smtpd)
    asks_policy = policy.is_asked(config, smtpd)
    asks_milter = milter.is_asked(config, smtpd)
    if role in (Role.FILTER_RETURN, Role.REINJECTION):
        if asks_policy or asks_milter:
            yield fault("mail that has had its verdict is shown to the gate again", APPLY)
        if services.admits_only(smtpd) is None and not _is_private(smtpd):
            yield warning(
                "anyone who can reach this port gets past the gate",
                "give it -o smtpd_client_restrictions=permit_mynetworks,reject",
            )
        return
    yield from policy.check(config, smtpd, role)
    yield from milter.check(config, smtpd, role)
    for name, listen, is_asked in (
        ("policy", config.policy.listen, asks_policy),
        ("milter", config.milter.listen, asks_milter),
    ):
        if is_asked and isinstance(listen, Unix) and not smtpd.reaches(listen.path):
            yield fault(
                f"smtpd's chroot hides {listen}",
                f"move {name}.listen under {smtpd['queue_directory']}, and {APPLY}",
            )


def _relaying(smtpd: Settings) -> Iterator[Finding]:
    lists = (restrictions.read(smtpd, name) for name in (*EARLY, RELAY, RECIPIENT))
    reached = (it for each in lists for it in takewhile(lambda it: it.name != "permit", each))
    if not any(it.refuses_all or (it.name in RELAY_CHECKS and not it.only_warns) for it in reached):
        yield fault(
            "Postfix is an open relay",
            "put reject_unauth_destination in smtpd_relay_restrictions, before any permit",
        )
    if {"0.0.0.0/0", "[::]/0"}.intersection(smtpd.words("mynetworks")):
        yield fault("mynetworks makes Postfix an open relay", "list only your own networks there")


def _is_private(smtpd: Settings) -> bool:
    return smtpd.service.kind == "unix" or services.is_on_loopback(smtpd)
