"""Asking a gateway's JSON API, with errors that a person can act on."""

import http.client
import json
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import urlsplit

from tollkit.endpoints import is_loopback
from tollkit.headers import one_line
from tollkit.problems import Problem

TIMEOUT_SECONDS = 60
MAX_ANSWER_BYTES = 100_000_000


class NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect could lead from HTTPS to plain HTTP, and would turn a POST into a GET."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def parse_url(text: str) -> str:
    parts = urlsplit(text.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname or not text.isascii():
        raise ValueError("write a URL that starts with https://")
    return text.strip().rstrip("/")


def is_local(url: str) -> bool:
    return is_loopback(urlsplit(url).hostname or "")


def opener_for(url: str) -> urllib.request.OpenerDirector:
    proxies = urllib.request.ProxyHandler({} if is_local(url) else None)
    return urllib.request.build_opener(proxies, NoRedirects)


def ask_json(
    url: str, body: object = None, method: str | None = None, **headers: str
) -> dict[str, Any]:
    """A GET or, with a body, a POST."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(
        url, data, {"Content-Type": "application/json"} | headers, method=method
    )
    try:
        with opener_for(url).open(request, timeout=TIMEOUT_SECONDS) as answer:
            return dict(json.loads(answer.read(MAX_ANSWER_BYTES)))
    except urllib.error.HTTPError as error:
        raise Problem(f"{url} answered {error.code}: {_reason(error)}") from None
    except (OSError, http.client.HTTPException) as error:
        raise Problem(f"cannot reach {url}: {getattr(error, 'reason', error)}") from None
    except (ValueError, TypeError, RecursionError):
        raise Problem(f"{url} does not answer as mailtoll does") from None


def _reason(error: urllib.error.HTTPError) -> str:
    try:
        text = str(json.loads(error.read(10_000))["error"])
    except (ValueError, KeyError, TypeError, OSError, RecursionError):
        moved = error.headers.get("Location")
        text = f"it has moved to {moved}" if moved else error.reason
    return one_line(text)[:300]
