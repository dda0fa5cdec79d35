"""The routes of single messages and their lists, in the main inbox and the gate inbox."""

import asyncio
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict

from inboxd import index, listing, sending
from inboxd.desk import Desk, Json
from inboxd.letters import Letter
from inboxd.maildir import GATE, Flag
from inboxd.records import Record, content_as_json
from inboxd.refusals import InvalidError, NotFoundError
from tollkit.headers import decode_raw
from tollkit.http import Request, Response, json_response


class _Change(BaseModel):
    model_config = ConfigDict(extra="forbid")

    folder: listing.Term | None = None
    flags: dict[Flag, bool] = {}


def describe(desk: Desk, record: Record) -> Json:
    # Nothing is taken from the gateway unless it has signed it.
    signer = desk.link.gateway.hex if record.delivery else None
    return record.as_json() | {"senderPubkey": signer, "signatureValid": signer is not None}


def paged(name: str, items: list[Json], total: int, paging: listing.Paging) -> Response:
    return json_response(
        {name: items, "total": total, "offset": paging.offset, "limit": paging.limit}
    )


def download(desk: Desk, message_id: str, number: int) -> Response:
    """Blocks. The sender's type is withheld, so that no browser runs the file."""
    attachments = desk.store.open(message_id)[1].content.attachments
    if number >= len(attachments):
        raise NotFoundError(f"the message has no attachment {number}")
    disposition = f"attachment; filename*=UTF-8''{quote(attachments[number].name, safe='')}"
    headers = {"Content-Disposition": disposition}
    return Response(attachments[number].data, "application/octet-stream", headers=headers)


async def list_all(desk: Desk, request: Request, gate: bool) -> Response:
    filters = request.query(listing.Filters)
    if gate:
        filters.folder = GATE
    elif filters.folder != listing.EVERYWHERE:
        await asyncio.to_thread(desk.store.maildir.check, filters.folder)
    records, total = await desk.store.index.read(listing.search, filters)
    return await asyncio.to_thread(
        lambda: paged("messages", [describe(desk, it) for it in records], total, filters)
    )


async def read(desk: Desk, _request: Request, gate: bool, message_id: str) -> Response:
    def answer() -> Response:
        record, mail = desk.store.open(message_id)
        reply = Letter.answering(record, mail).model_dump(by_alias=True, exclude_defaults=True)
        whole = {"body": decode_raw(mail.raw), "reply": reply} | content_as_json(mail.content)
        return json_response(describe(desk, record) | whole)

    await _check_box(desk, message_id, gate)
    return await asyncio.to_thread(answer)


async def raw(desk: Desk, _request: Request, gate: bool, message_id: str) -> Response:
    await _check_box(desk, message_id, gate)
    _, mail = await asyncio.to_thread(desk.store.open, message_id)
    return Response(mail.raw, "message/rfc822")


async def attachment(
    desk: Desk, _request: Request, gate: bool, message_id: str, number: int
) -> Response:
    await _check_box(desk, message_id, gate)
    return await asyncio.to_thread(download, desk, message_id, number)


async def change(desk: Desk, request: Request, message_id: str) -> Response:
    wanted = request.json(_Change)
    await _check_box(desk, message_id, gate=False)
    if wanted.folder == GATE:
        raise InvalidError("folder: only the gateway puts mail in Gate")
    record = await asyncio.to_thread(desk.store.change, message_id, wanted.folder, wanted.flags)
    return json_response(describe(desk, record))


async def delete(desk: Desk, _request: Request, gate: bool, message_id: str) -> Response:
    await _check_box(desk, message_id, gate)
    await asyncio.to_thread(desk.store.erase, message_id)
    return json_response({"deleted": True, "id": message_id})


async def accept(desk: Desk, _request: Request, message_id: str) -> Response:
    whitelisted = await desk.accept(message_id)
    return json_response({"accepted": True, "id": message_id, "senderWhitelisted": whitelisted})


async def reject(desk: Desk, _request: Request, message_id: str) -> Response:
    await desk.reject(message_id)
    return json_response({"rejected": True, "id": message_id})


async def send(desk: Desk, request: Request) -> Response:
    try:
        return json_response(await sending.send(desk, request.json(Letter)))
    except sending.UnsentError as error:
        return json_response({"error": str(error), "draft": error.draft}, error.status)


async def save_draft(desk: Desk, request: Request) -> Response:
    record, _ = await asyncio.to_thread(sending.save_draft, desk, request.json(Letter))
    return json_response(describe(desk, record), 201)


async def _check_box(desk: Desk, message_id: str, gate: bool) -> None:
    record = await desk.store.index.read(index.find, message_id)
    if record is None or (record.folder == GATE) != gate:
        raise NotFoundError(f"the {'gate' if gate else 'main'} inbox has no such message")
