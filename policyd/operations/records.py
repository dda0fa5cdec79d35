"""The DNS records that a gateway needs."""

from typing import NamedTuple

from policyd.gateway import Gateway


class Record(NamedTuple):
    name: str
    kind: str
    value: str

    def __str__(self) -> str:
        """As a line of a zone file, where a string has at most 255 characters."""
        strings = (f'"{self.value[at : at + 255]}"' for at in range(0, len(self.value), 255))
        return f"{self.name}. {self.kind} {' '.join(strings) if self.kind == 'TXT' else self.value}"


def of_domain(gateway: Gateway, domain: str) -> dict[str, Record]:
    config = gateway.config
    key_name = f"{config.letters.dkim_selector}._domainkey.{domain}"
    return {
        "MX": Record(domain, "MX", f"10 {config.gateway.hostname}."),
        "SPF": Record(domain, "TXT", "v=spf1 mx ~all"),
        "DKIM": Record(key_name, "TXT", gateway.keyring.dkim_record()),
        "DMARC": Record(f"_dmarc.{domain}", "TXT", "v=DMARC1; p=quarantine"),
    }


def of_host(gateway: Gateway) -> Record:
    """Letters come from the null sender, so their SPF is checked on the host's name."""
    return Record(gateway.config.gateway.hostname, "TXT", "v=spf1 a -all")
