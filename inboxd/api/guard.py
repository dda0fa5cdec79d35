"""Who may use the API: local programs with the token, and no website."""

import hmac
import re

from tollkit.endpoints import is_loopback
from tollkit.http import HttpError, Request


def guard(token: str | None, request: Request) -> None:
    # A website can point its own name at 127.0.0.1, but cannot change the Host that is sent.
    host = request.header("Host").lower()
    if host and not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
        raise HttpError(403, "Host must be localhost or a loopback address")
    if request.header("Origin") not in ("", f"http://{host}"):
        raise HttpError(403, "other websites may not use this API")
    if token is None:
        return
    scheme, _, given = request.header("Authorization").partition(" ")
    if scheme.lower() != "bearer" or not hmac.compare_digest(
        given.strip().encode(), token.encode()
    ):
        raise HttpError(
            401,
            "send the header Authorization: Bearer TOKEN, with the token from paths.token",
            {"WWW-Authenticate": "Bearer"},
        )
