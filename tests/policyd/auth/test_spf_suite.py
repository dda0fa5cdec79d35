"""The RFC 7208 suite, through `mailtoll verify` and a real DNS server."""

import json

import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
import dns.rrset
import pytest
from click.testing import CliRunner
from dns.rdtypes.ANY.CNAME import CNAME
from dns.rdtypes.ANY.MX import MX
from dns.rdtypes.ANY.PTR import PTR
from dns.rdtypes.ANY.TXT import TXT

from policyd.cli import main
from policyd.sandbox import nameserver
from tests.support import vectors
from tests.support.servers import free_endpoint, in_background


def name_of(text):
    return dns.name.Name([*(label.encode() for label in text.split(".") if label), b""])


def record(kind, value):
    if kind == "TXT":
        strings = [
            part.encode("latin-1") for part in ([value] if isinstance(value, str) else value)
        ]
        pieces = [it[at : at + 255] for it in strings for at in range(0, len(it) or 1, 255)]
        return TXT("IN", "TXT", pieces or [b""])
    if kind == "MX":
        return MX("IN", "MX", value[0], name_of(value[1]))
    if kind in ("PTR", "CNAME"):
        return {"PTR": PTR, "CNAME": CNAME}[kind]("IN", kind, name_of(value))
    return dns.rdata.from_text("IN", kind, value)


class SuiteZone:
    """Answers as a recursive resolver would from a section's zonedata."""

    data = None

    def answer(self, query):
        response = dns.message.make_response(query, recursion_available=True)
        name, wanted = query.question[0].name, dns.rdatatype.to_text(query.question[0].rdtype)
        for _ in range(8):
            entries = self.data.get(b".".join(name.labels[:-1]).decode().lower())
            if entries is None:
                response.set_rcode(dns.rcode.NXDOMAIN)
                return response
            pairs = [pair for entry in entries if entry != "TIMEOUT" for pair in entry.items()]
            if "TXT" not in dict(pairs):  # the suite's SPF records stand for TXT too
                pairs = [("TXT" if kind == "SPF" else kind, value) for kind, value in pairs]
            values = [value for kind, value in pairs if kind == wanted and value != "NONE"]
            if "TIMEOUT" in values or ("TIMEOUT" in entries and not values):
                break
            if alias := not values and dict(pairs).get("CNAME"):
                response.answer.append(dns.rrset.from_rdata(name, 0, record("CNAME", alias)))
                name = name_of(alias)
                continue
            response.answer += [dns.rrset.from_rdata(name, 0, record(wanted, it)) for it in values]
            return response
        response.set_rcode(dns.rcode.SERVFAIL)
        return response


@pytest.fixture(scope="module")
def zone():
    zone = SuiteZone()
    zone.endpoint = free_endpoint()
    with in_background(nameserver.serving(zone.endpoint, zone.answer)):
        yield zone


@pytest.mark.parametrize(("case", "section"), vectors.cases("spf/rfc7208-tests.yml"))
def test_case(zone, case, section):
    zone.data = {name.lower().rstrip("."): it for name, it in section["zonedata"].items()}
    arguments = ["verify", "-", "--json", f"--nameserver={zone.endpoint}", f"--ip={case['host']}"]
    arguments += [f"--helo={case['helo']}", f"--mail-from={case['mailfrom']}"]

    output = CliRunner().invoke(main, arguments, "Subject: x\n\n", catch_exceptions=False).output

    allowed = case["result"] if isinstance(case["result"], list) else [case["result"]]
    assert json.loads(output)["spf"] in allowed
