"""The routes of the whitelist, and of the block list, which has the same shape."""

from inboxd import whitelist
from inboxd.index import Index
from inboxd.link import Link
from inboxd.whitelist import Rule
from pipe_transport.wire.packets import WhitelistEntry
from tollkit.daemon import Clock
from tollkit.http import HttpError, Request, Response, json_response
from tollkit.whitelist import BLOCKED, Entry, Treatment


class WhitelistRoutes:
    def __init__(self, index: Index, link: Link, clock: Clock, *, blocked: bool) -> None:
        self._index = index
        self._link = link
        self._clock = clock
        self._blocked = blocked

    async def list(self, _request: Request) -> Response:
        rules = await self._index.run(whitelist.every)
        return json_response(
            {"rules": [_describe(rule) for rule in rules if rule.blocked == self._blocked]}
        )

    async def add(self, request: Request) -> Response:
        given = request.json(WhitelistEntry)
        how = BLOCKED if self._blocked else Treatment(given.discount or 100)
        try:
            entry = Entry.parse(given.type, given.value)
            rule = await self._index.run(lambda db: whitelist.add(db, entry, self._clock(), how))
        except whitelist.FullError as error:
            raise HttpError(409, str(error)) from None
        except ValueError as error:
            raise HttpError(400, f"value: {error}") from None
        await self._link.whitelist_changed()
        return json_response({"rule": _describe(rule)}, 201)

    async def remove(self, _request: Request, rule_id: str) -> Response:
        if not await self._index.run(
            lambda db: whitelist.remove(db, rule_id, blocked=self._blocked)
        ):
            raise HttpError(404, "the list has no such entry")
        await self._link.whitelist_changed()
        return json_response({"deleted": True, "id": rule_id})


def _describe(rule: Rule) -> dict[str, object]:
    shown = {"id": rule.id, "type": rule.kind, "value": rule.value, "createdAt": rule.created_at}
    return shown | {"discount": rule.discount} if 0 < rule.discount < 100 else shown
