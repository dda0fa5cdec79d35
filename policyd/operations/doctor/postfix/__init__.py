"""Postfix's wiring, judged by what each service will do, however the lines got there."""

from collections.abc import Iterator

from policyd.config import Config
from policyd.gateway import Gateway
from policyd.operations.doctor.finding import Finding
from policyd.operations.doctor.postfix import domains, reinjection, settings, smtpd, transport
from policyd.wiring import services, stored
from policyd.wiring.instance import Instance


def check(gateway: Gateway) -> Iterator[Finding]:
    config, postfix = gateway.config, Instance(gateway.config.paths.postfix)
    yield from advice(config, postfix)
    yield from domains.check(config, postfix)
    if config.postfix_domains:
        yield from domains.check_mailboxes(config, postfix, stored.read(config))
    yield from transport.check(config, postfix)
    yield from reinjection.check(config, postfix)


def advice(config: Config, postfix: Instance) -> Iterator[Finding]:
    """The part that can be asked of a change before it is made."""
    where: dict[Finding, list[str]] = {}
    for service, role in services.classify(postfix):
        for finding in smtpd.check(config, service, role):
            where.setdefault(finding, []).append(service.name)
    for finding, names in where.items():
        yield finding._replace(what=f"{finding.what} (service {', '.join(dict.fromkeys(names))})")
    yield from settings.check(config, postfix)
