"""Settings of the whole of Postfix that bear on the gate."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix import milter
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import services, trusted
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.services import Role

_ROUTING = ("content_filter", "cleanup_service_name")


def check(config: Config, postfix: Instance) -> Iterator[Finding]:
    main, mx = postfix.settings, services.having(postfix, Role.MX)
    if not mx:
        yield fault("master.cf has no smtpd service that takes mail from outside", "add one")
        return
    readers = (main, *postfix.running("cleanup"))
    if any(milter.named_in(config, it, "non_smtpd_milters") for it in readers):
        yield fault("non_smtpd_milters names the milter, so local mail is gated", APPLY)
    has_piped_domains = len(config.postfix_domains) < len(config.gateway.domains)
    if has_piped_domains and 0 < mx[0].number("message_size_limit") < config.gate.max_message_size:
        yield warning(
            "Postfix takes smaller mail than the gate does",
            "raise message_size_limit, or lower gate.max_message_size",
        )
    if "+" not in main["recipient_delimiter"]:
        if config.postfix_domains and config.passes.tokens:
            yield warning(
                "Postfix refuses reply and sign-up addresses, which have a + in them",
                "add + to recipient_delimiter, or set passes.tokens = false",
            )
        elif has_piped_domains:
            yield warning("postmaster+tag@ leads nowhere", "add + to recipient_delimiter")
    if config.postfix_domains:
        yield from _postfix_route(config, mx)


def _postfix_route(config: Config, mx: list[Settings]) -> Iterator[Finding]:
    gate = config.gate
    charged = dict.fromkeys(it for each in mx for it in _untrusted(config, each))
    if charged and not gate.trust_mynetworks:
        yield warning(
            f"clients in mynetworks are charged like strangers: {', '.join(charged)}",
            "set gate.trust_mynetworks = true, or list them in gate.trusted_networks",
        )
    if gate.backup_mx and gate.charge_at == "rcpt":
        yield warning(
            "mail that comes by way of a backup MX is free, since RCPT cannot tell who sent it",
            'set gate.charge_at = "message"',
        )
    for other in mx[1:] if gate.charge_at == "message" else ():
        for name in (it for it in _ROUTING if other[it] != mx[0][it]):
            yield warning(
                f"{other.name} has another {name} than {mx[0].name}, which paid mail follows",
                "give both the same",
            )


def _untrusted(config: Config, smtpd: Settings) -> Iterator[str]:
    gate = config.gate
    named = (*gate.trusted_networks, *gate.backup_mx, *gate.trusted_forwarders)
    known = [it for it in named if isinstance(it, IPv4Network | IPv6Network)]
    for word in smtpd.patterns(smtpd.words("mynetworks")):
        network = trusted.network_of(word)
        is_known = network and any(
            network.network_address in it and network.broadcast_address in it for it in known
        )
        if not (is_known or word.startswith("!")):
            yield word
