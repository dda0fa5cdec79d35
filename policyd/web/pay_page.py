"""The page behind a pay link. Looking at it spends nothing."""

import asyncio
import re
from functools import lru_cache
from pathlib import Path

import jinja2
import segno
from markupsafe import Markup
from pydantic import BaseModel

from policyd.payments import progress
from policyd.payments.progress import Progress
from policyd.payments.settlement import settle_by_work
from policyd.store import holds
from policyd.store.database import Database
from tollkit.http import HttpError, Request, Response, json_response
from tollkit.units import describe_duration, describe_time

# A program follows the link sooner than the cashier can have the invoice ready.
INVOICE_PATIENCE = (0.05, 0.1, 0.2, 0.4, 0.8)

_STATIC = {"pay.css": "text/css; charset=utf-8", "pay.js": "text/javascript; charset=utf-8"}


class _Work(BaseModel):
    stamp: str


class PayPage:
    def __init__(self, database: Database, rail: str) -> None:
        self._database = database
        self._rail = rail
        self._files = {
            name: (Path(__file__).parent / "static" / name).read_bytes() for name in _STATIC
        }
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("policyd.web"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters |= {"time": describe_time, "duration": describe_duration, "qr": _qr}

    async def page(self, _request: Request, token: str) -> Response:
        found = await self._progress(token)
        for pause in INVOICE_PATIENCE:
            if found and found.state == "waiting" and not found.invoice:
                await asyncio.sleep(pause)
                found = await self._progress(token)
        if found is None:
            return await self._render("unknown.html", 404)
        return await self._render("pay.html", 200, it=found)

    async def state(self, _request: Request, token: str) -> Response:
        found = await self._progress(token)
        if found is None:
            raise HttpError(404, "no message has this link")
        return json_response(
            {
                "state": found.state,
                "priceSats": found.hold.price_sats,
                "expiresAt": found.hold.expires_at * 1000,
                "workBits": found.hold.work_bits,
                "invoice": found.invoice.request if found.invoice else None,
            }
        )

    async def work(self, request: Request, token: str) -> Response:
        found, stamp = await self._progress(token), request.json(_Work).stamp
        if found is None:
            raise HttpError(404, "no message has this link")
        try:
            await self._database.writing(
                lambda tx: settle_by_work(tx, holds.get(tx, found.hold.id), stamp.strip())
            )
        except ValueError as error:
            raise HttpError(400, f"stamp: {error}") from None
        return await self.state(request, token)

    async def static(self, _request: Request, name: str) -> Response:
        if name not in self._files:
            raise HttpError(404, "not found")
        return Response(self._files[name], _STATIC[name])

    async def _progress(self, token: str) -> Progress | None:
        # Mail readers take the punctuation after a link for part of it.
        match = re.fullmatch(r"([0-9a-f]{64})[.,;:!)>\]'\"]*", token.lower())
        return (
            await self._database.reading(progress.of_token, match[1], self._rail) if match else None
        )

    async def _render(self, name: str, status: int, **values: object) -> Response:
        html = await asyncio.to_thread(self._templates.get_template(name).render, values)
        return Response(html.encode(), "text/html; charset=utf-8", status)


@lru_cache(maxsize=256)
def _qr(invoice: str) -> Markup:
    # In upper case, the code can use its alphanumeric mode, and is smaller.
    code = segno.make_qr(f"lightning:{invoice}".upper(), error="l")
    return Markup(code.svg_inline(omitsize=True, dark="#000", light="#fff", border=4))
