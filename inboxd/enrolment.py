"""Registering a mailbox at a gateway, and learning the key to pin."""

import http.client
import json
import urllib.error
import urllib.request
from dataclasses import dataclass
from urllib.parse import urlsplit

from pydantic import ValidationError

from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.registration import GatewayInfo, Registration
from tollkit.endpoints import is_loopback
from tollkit.headers import one_line
from tollkit.problems import Problem

TIMEOUT_SECONDS = 30
MAX_ANSWER_BYTES = 1_000_000


@dataclass(frozen=True)
class Enrolment:
    address: str
    gateway: PublicKey


def enrol(
    url: str, name: str, identity: Identity, expected: PublicKey | None, invite: str | None
) -> Enrolment:
    if not (expected or url.startswith("https:") or _is_local(url)):
        raise Problem(f"anyone could answer for {url}; use https://, or pass --gateway-key")
    try:
        info = GatewayInfo.model_validate_json(_ask(f"{url}/api/gateway"))
        gateway = PublicKey.parse(info.pubkey)
    except (ValidationError, ValueError):
        raise Problem(f"{url} does not answer as a mailtoll gateway does") from None
    if expected and gateway != expected:
        raise Problem(f"the gateway at {url} has the key {gateway}, not {expected}")
    username, _, domain = name.lower().partition("@")
    domain = domain or info.domains[0]
    try:
        claim = Registration.signed(identity, gateway, username, domain, invite)
    except ValidationError:
        raise Problem("the name or the invite code is far too long") from None
    _ask(f"{url}/api/register", json.dumps(claim.as_json()).encode())
    return Enrolment(f"{username}@{domain}", gateway)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect could lead from HTTPS to plain HTTP, and would turn the POST into a GET."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def _ask(url: str, body: bytes | None = None) -> bytes:
    proxies = urllib.request.ProxyHandler({} if _is_local(url) else None)
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    try:
        with urllib.request.build_opener(proxies, _NoRedirects).open(
            request, timeout=TIMEOUT_SECONDS
        ) as answer:
            return bytes(answer.read(MAX_ANSWER_BYTES))
    except urllib.error.HTTPError as error:
        raise Problem(f"{url} answered {error.code}: {_reason(error)}") from None
    except (OSError, http.client.HTTPException) as error:
        raise Problem(f"cannot reach {url}: {getattr(error, 'reason', error)}") from None


def _reason(error: urllib.error.HTTPError) -> str:
    try:
        text = str(json.loads(error.read(MAX_ANSWER_BYTES))["error"])
    except (ValueError, KeyError, TypeError, OSError):
        moved = error.headers.get("Location")
        text = f"it has moved to {moved}" if moved else error.reason
    return one_line(text)[:300]


def _is_local(url: str) -> bool:
    return is_loopback(urlsplit(url).hostname or "")
