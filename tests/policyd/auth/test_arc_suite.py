"""The ARC validation suite, through `mailtoll verify` and a real DNS server."""

import json

import pytest
from click.testing import CliRunner

from policyd.cli import main
from tests.support import vectors


@pytest.mark.parametrize(("case", "section"), vectors.cases("arc/arc-draft-validation-tests.yml"))
def test_case(dns, case, section):
    for name, text in section["txt-records"].items():
        dns.publish(name, text.replace("\n", ""))
    arguments = ["verify", "-", "--json", f"--nameserver={dns.endpoint}", "--ip=127.0.0.1"]
    arguments += ["--helo=x.test", "--mail-from="]

    output = CliRunner().invoke(main, arguments, case["message"], catch_exceptions=False).stdout

    # Three cases name no result, for a seal that says cv=fail. RFC 8617 5.2 makes that "fail".
    assert json.loads(output)["arc"] == (case["cv"] or "fail").lower()
