"""The Authentication-Results header field (RFC 8601)."""

import re

import authres

from policyd.auth.spf import Client
from policyd.auth.verify import Authentication
from tollkit.message import Field

NAME = "Authentication-Results"


def render(hostname: str, client: Client, checked: Authentication) -> str:
    """The value, folded with CRLF. It names domains only, which are known to be plain ASCII."""
    identity = "mailfrom" if client.mail_from else "helo"
    author = checked.author.domain if checked.author else None
    results = [
        _result("spf", checked.spf.result, None, "smtp", identity, checked.spf.domain),
        *(_result("dkim", it.result, it.reason, "header", "d", it.domain) for it in checked.dkim),
        *([] if checked.dkim else [_result("dkim", "none")]),
        _result("dmarc", checked.dmarc, None, "header", "from", author),
        _result("arc", checked.arc.result),
    ]
    return ";\r\n\t".join([hostname, *results])


def _result(
    method: str,
    result: str,
    reason: str | None = None,
    kind: str = "",
    name: str = "",
    domain: str | None = None,
) -> str:
    properties = [authres.AuthenticationResultProperty(kind, name, domain)] if domain else []
    return str(
        authres.AuthenticationResult(method, result=result, reason=reason, properties=properties)
    )


def claims_to_be_ours(hostname: str, field: Field) -> bool:
    """RFC 8601 5: such a field is forged. Readers are lenient, so disguises count too."""
    if not field.is_named(NAME):
        return False
    text = field.text.lower().replace("\\", "")
    if "(" in text.partition(";")[0]:
        # A comment can hide the identifier, and can itself hold a semicolon.
        return hostname in text
    return hostname in (word.rstrip(".") for word in re.split(r'[\s"/]+', text.partition(";")[0]))
