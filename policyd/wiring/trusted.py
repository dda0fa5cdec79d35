"""The clients on port 25 whose mail need not wait while mailtoll is down."""

from ipaddress import IPv4Network, IPv6Network, ip_network

from policyd.config import Config
from policyd.wiring.instance import Settings

Network = IPv4Network | IPv6Network


def clients(config: Config, smtpd: Settings) -> list[tuple[Network, bool]]:
    """Networks, and whether each is trusted. The first that matches counts."""
    gate = config.gate
    own = [(it, True) for it in gate.trusted_networks]
    own += mynetworks(smtpd) if gate.trust_mynetworks else []
    relays = (*gate.backup_mx, *gate.trusted_forwarders)
    if any(isinstance(it, str) for it in relays):  # a name may stand for any other address
        own = [(it, is_trusted) for it, is_trusted in own if it.is_loopback or not is_trusted]
    if not any(is_trusted for _, is_trusted in own) or not smtpd.instance.has_rule_tables:
        return []
    return [*((it, False) for it in relays if not isinstance(it, str)), *own]


def mynetworks(smtpd: Settings) -> list[tuple[Network, bool]]:
    """As far as it is written in numbers."""
    found = []
    for word in smtpd.patterns(smtpd.words("mynetworks")):
        if network := network_of(word.lstrip("!")):
            found.append((network, not word.startswith("!")))
        elif word.startswith("!"):
            break  # it may exclude a part of what follows
    return found


def network_of(word: str) -> Network | None:
    try:
        return ip_network(word.replace("[", "").replace("]", ""), strict=False)
    except ValueError:
        return None


def pattern(network: Network) -> str:
    """For a cidr table. Python versions differ in how they write an IPv4 address within IPv6."""
    if isinstance(network, IPv6Network) and network.network_address.ipv4_mapped:
        return f"::ffff:{network.network_address.ipv4_mapped}/{network.prefixlen}"
    return str(network)
