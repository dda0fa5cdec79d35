"""Every public route, and the headers that all of them carry."""

from policyd.web.pay_page import PayPage
from policyd.web.registration import Registrar
from tollkit.http import Api

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    # The token in a page's address is all that it takes to see the page.
    "Referrer-Policy": "no-referrer",
    "X-Robots-Tag": "noindex",
}


def site(pay_page: PayPage, registrar: Registrar) -> Api:
    api = Api(_HEADERS)
    api.add("GET", "/msg/<token>", pay_page.page)
    api.add("GET", "/msg/<token>/state", pay_page.state)
    api.add("POST", "/msg/<token>/work", pay_page.work)
    api.add("GET", "/static/<name>", pay_page.static)
    api.add("GET", "/api/gateway", registrar.describe_gateway)
    api.add("POST", "/api/register", registrar.register)
    return api
