"""The routes of the whitelist, and of the block list, which has the same shape."""

import asyncio
import sqlite3

from pydantic import BaseModel, Field

from inboxd import rules, whitelist
from inboxd.desk import Desk, Json
from inboxd.refusals import InvalidError
from pipe_transport.wire.packets import MAX_WHITELIST_ENTRIES, WhitelistEntry
from tollkit.http import Request, Response, json_response
from tollkit.whitelist import BLOCKED, Entry, Treatment


class _Import(BaseModel):
    entries: list[WhitelistEntry] = Field([], max_length=MAX_WHITELIST_ENTRIES)
    triage: list[rules.Wanted] = Field([], alias="rules", max_length=rules.MAX_RULES)


async def list_all(desk: Desk, _request: Request, blocked: bool) -> Response:
    found = await desk.store.state.read(whitelist.every)
    return json_response({"rules": [_describe(it) for it in found if it.blocked == blocked]})


async def add(desk: Desk, request: Request, blocked: bool) -> Response:
    entry, how = _parse(request.json(WhitelistEntry))
    rule = await desk.list_sender(entry, BLOCKED if blocked else how)
    return json_response({"rule": _describe(rule)}, 201)


async def remove(desk: Desk, _request: Request, blocked: bool, rule_id: str) -> Response:
    await desk.unlist_sender(rule_id, blocked=blocked)
    return json_response({"deleted": True, "id": rule_id})


async def add_many(desk: Desk, request: Request) -> Response:
    """All or nothing."""
    given = await asyncio.to_thread(request.json, _Import)

    def add_missing(db: sqlite3.Connection) -> Json:
        return {
            "entries": whitelist.add_missing(db, dict(map(_parse, given.entries)), desk.clock()),
            "rules": rules.add_missing(db, given.triage, desk.clock()),
        }

    added = await desk.store.state.run(add_missing)
    await desk.link.whitelist_changed()
    return json_response(added)


def _parse(given: WhitelistEntry) -> tuple[Entry, Treatment]:
    try:
        return Entry.parse(given.type, given.value), Treatment(given.discount or 100)
    except ValueError as error:
        raise InvalidError(f"value: {error}") from None


def _describe(rule: whitelist.Rule) -> Json:
    shown = {"id": rule.id, "type": rule.kind, "value": rule.value, "createdAt": rule.created_at}
    return shown | {"discount": rule.discount} if 0 < rule.discount < 100 else shown
