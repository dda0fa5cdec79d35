"""What the sandbox's DNS knows.

Every domain under .example passes SPF from loopback, and forged.test from nowhere. Both publish
p=reject. Lines in the records file take the place of that for their names:

    NAME TYPE VALUE     as in a zone file
    NAME SERVFAIL
    NAME NXDOMAIN
"""

from pathlib import Path

import dns.exception
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset
from twisted.logger import Logger

from tollkit.addresses import parse_domain

TTL = 2

_LOOPBACK_SPF = "v=spf1 ip4:127.0.0.0/8 -all"
_REJECT = "v=DMARC1; p=reject"
_SOA = dns.rrset.from_text(".", TTL, "IN", "SOA", f"sandbox. sandbox. 1 60 60 60 {TTL}")

Record = tuple[str, str]  # type and value

log = Logger()


def txt(text: str) -> Record:
    return "TXT", " ".join(f'"{text[at : at + 255]}"' for at in range(0, len(text), 255))


class Zone:
    def __init__(self, own: dict[str, list[Record]], file: Path) -> None:
        self._file = file
        self._own = {
            "forged.test": [txt("v=spf1 -all")],
            "_dmarc.forged.test": [txt(_REJECT)],
        } | own

    @classmethod
    def for_gateway(
        cls, host: str, domains: tuple[str, ...], selector: str, key: str, file: Path
    ) -> "Zone":
        records = {
            host: [("A", "127.0.0.1"), txt("v=spf1 a -all")],
            "1.0.0.127.in-addr.arpa": [("PTR", f"{host}.")],
        }
        for domain in domains:
            records[f"{selector}._domainkey.{domain}"] = [txt(key)]
            records[f"_dmarc.{domain}"] = [txt(_REJECT)]
            # Not "mx", or anyone on loopback could write as alice.
            records[domain] = [txt("v=spf1 -all"), ("MX", f"10 {host}.")]
        return cls(records, file)

    def answer(self, query: dns.message.Message) -> dns.message.Message:
        response = dns.message.make_response(query, recursion_available=True)
        question = query.question[0]
        wanted = dns.rdatatype.to_text(question.rdtype)
        records = self._records(question.name.to_text(omit_final_dot=True).lower())
        kinds = {kind for kind, _ in records}
        if values := [value for kind, value in records if kind == wanted]:
            try:
                found = dns.rrset.from_text_list(question.name, TTL, "IN", wanted, values)
                response.answer.append(found)
            except dns.exception.DNSException as error:
                log.error(
                    "{file}: {name}: {error}", file=self._file, name=question.name, error=error
                )
                response.set_rcode(dns.rcode.SERVFAIL)
        elif "SERVFAIL" in kinds:
            response.set_rcode(dns.rcode.SERVFAIL)
        else:
            response.authority.append(_SOA)
            response.set_rcode(dns.rcode.NOERROR if kinds - {"NXDOMAIN"} else dns.rcode.NXDOMAIN)
        return response

    def _records(self, name: str) -> list[Record]:
        if written := self._written(name):
            return written
        if name in self._own:
            return self._own[name]
        domain = name.removeprefix("_dmarc.")
        if not domain.endswith(".example") or "_" in domain:
            return []
        if domain != name:
            return [txt(_REJECT)]
        return [txt(_LOOPBACK_SPF), ("A", "127.0.0.1"), ("MX", f"10 {name}.")]

    def _written(self, name: str) -> list[Record]:
        text = self._file.read_text(errors="replace") if self._file.exists() else ""
        lines = (line.split(maxsplit=2) for line in text.splitlines())
        return [
            (words[1].upper(), "".join(words[2:]))
            for words in lines
            if len(words) > 1 and _is_name(words[0], name)
        ]


def _is_name(word: str, name: str) -> bool:
    try:
        return parse_domain(word) == name
    except ValueError:
        return False
