"""The routes of the main inbox and the gate inbox."""

import asyncio
import json

from inboxd import listing
from inboxd.link import Link
from inboxd.maildir import Box
from inboxd.records import Record
from inboxd.store import Store
from pipe_transport.wire.keys import PublicKey
from tollkit.headers import decode_raw
from tollkit.http import HttpError, Request, Response, json_response


class MailRoutes:
    def __init__(self, store: Store, link: Link, gateway: PublicKey) -> None:
        self._store = store
        self._link = link
        self._gateway = gateway

    async def list(self, request: Request, box: Box) -> Response:
        filters = request.query(listing.Filters)
        records, total = await asyncio.to_thread(listing.search, self._store, box, filters)
        return json_response(
            {
                "messages": [self._describe(record) for record in records],
                "total": total,
                "offset": filters.offset,
                "limit": filters.limit,
            }
        )

    async def read(self, _request: Request, box: Box, message_id: str) -> Response:
        def answer() -> Response:
            record, content = self._fetch(box, message_id)
            return json_response(self._describe(record) | {"body": decode_raw(content)})

        return await asyncio.to_thread(answer)

    async def raw(self, _request: Request, box: Box, message_id: str) -> Response:
        _, content = await asyncio.to_thread(self._fetch, box, message_id)
        return Response(content, "message/rfc822")

    async def accept(self, _request: Request, message_id: str) -> Response:
        whitelisted = await asyncio.to_thread(self._store.accept, message_id)
        if whitelisted is None:
            raise _not_in("gate")
        await self._link.whitelist_changed()
        return json_response({"accepted": True, "id": message_id, "senderWhitelisted": whitelisted})

    async def reject(self, _request: Request, message_id: str) -> Response:
        if not await asyncio.to_thread(self._store.remove, "gate", message_id, reject=True):
            raise _not_in("gate")
        self._link.decided()
        return json_response({"rejected": True, "id": message_id})

    async def delete(self, _request: Request, box: Box, message_id: str) -> Response:
        if not await asyncio.to_thread(self._store.remove, box, message_id):
            raise _not_in(box)
        return json_response({"deleted": True, "id": message_id})

    def _fetch(self, box: Box, message_id: str) -> tuple[Record, bytes]:
        record = self._store.find(message_id)
        if record is None or record.box != box:
            raise _not_in(box)
        content = self._store.content(record)
        if content is None:
            raise HttpError(404, "another program has taken this message out of the Maildir")
        return record, content

    def _describe(self, record: Record) -> dict[str, object]:
        return {
            "id": record.id,
            "from": record.author,
            "to": record.recipient,
            "subject": record.subject,
            "receivedAt": record.received_at,
            "contentType": record.content_type,
            "messageId": record.message_id,
            "inReplyTo": record.in_reply_to,
            "references": record.ancestors,
            "senderEmail": record.sender,
            "authenticated": bool(record.authenticated),
            "payment": json.loads(record.payment) if record.payment else None,
            "status": record.status,
            # Nothing is stored unless the pinned gateway has signed it.
            "senderPubkey": self._gateway.hex,
            "signatureValid": True,
        }


def _not_in(box: Box) -> HttpError:
    return HttpError(404, f"the {box} inbox has no such message")
