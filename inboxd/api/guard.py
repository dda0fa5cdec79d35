"""Who gets in: local programs with the token, a browser that has signed in, and no website."""

import hmac
import re
import secrets

from tollkit.daemon import Clock
from tollkit.endpoints import is_loopback
from tollkit.http import HttpError, Request
from tollkit.units import DAY, MINUTE

LINK_SECONDS = 5 * MINUTE
COOKIE_SECONDS = 30 * DAY


class Guard:
    def __init__(self, token: str | None, clock: Clock) -> None:
        self._token = token
        self._clock = clock
        self._codes: dict[str, float] = {}  # of sign-in links, and when each expires

    def check(self, request: Request) -> None:
        # A website can point its own name at 127.0.0.1, but cannot change the Host that is sent.
        host = request.header("Host").lower()
        if host and not is_loopback(re.sub(r":\d+$", "", host).strip("[]")):
            raise HttpError(403, "Host must be localhost or a loopback address")
        foreign = request.header("Sec-Fetch-Site") in ("cross-site", "same-site")
        if foreign or request.header("Origin") not in ("", f"http://{host}"):
            raise HttpError(403, "other websites may not use this API")

    def check_token(self, request: Request) -> None:
        scheme, _, given = request.header("Authorization").partition(" ")
        if self._token and not (scheme.lower() == "bearer" and _same(given.strip(), self._token)):
            raise HttpError(
                401,
                "send the header Authorization: Bearer TOKEN, with the token from paths.token",
                {"WWW-Authenticate": "Bearer"},
            )

    def new_code(self) -> str:
        """Good once and briefly, because a link stays in the browser's history."""
        now, code = self._clock(), secrets.token_urlsafe(32)
        self._codes = {it: end for it, end in self._codes.items() if end > now}
        self._codes[code] = now + LINK_SECONDS
        return code

    def redeem(self, request: Request, code: str) -> str | None:
        """The Set-Cookie value that the code earns."""
        if self._codes.pop(code, 0) <= self._clock():
            return None
        pass_ = self._signed(str(int(self._clock()) + COOKIE_SECONDS))
        attributes = f"Max-Age={COOKIE_SECONDS}; Path=/; HttpOnly; SameSite=Strict"
        return f"{_cookie_name(request)}={pass_}; {attributes}"

    def is_signed_in(self, request: Request) -> bool:
        if self._token is None:
            return True
        pattern = rf"(?:^|; ){_cookie_name(request)}=(([0-9]{{1,12}})\.\w+)"
        cookie = re.search(pattern, request.header("Cookie"))
        if not cookie or int(cookie[2]) <= self._clock():
            return False
        return _same(cookie[1], self._signed(cookie[2]))

    def _signed(self, expiry: str) -> str:
        mac = hmac.new((self._token or "").encode(), f"browser {expiry}".encode(), "sha256")
        return f"{expiry}.{mac.hexdigest()}"


def _cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, and two daemons may run side by side."""
    return "mailtoll-" + re.sub(r"\W", "", request.header("Host").rpartition(":")[2])


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(), expected.encode())
