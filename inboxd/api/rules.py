"""The routes of the triage rules."""

from pydantic import BaseModel, Field

from inboxd import rules
from inboxd.desk import Desk
from tollkit.http import Request, Response, json_response


class _Order(BaseModel):
    ids: list[str] = Field(max_length=rules.MAX_RULES)


async def list_all(desk: Desk, _request: Request) -> Response:
    return _listed(await desk.store.state.read(rules.every))


async def add(desk: Desk, request: Request) -> Response:
    rule = await desk.store.state.run(rules.add, request.json(rules.Wanted), desk.clock())
    return json_response({"rule": rule.as_json()}, 201)


async def update(desk: Desk, request: Request, rule_id: str) -> Response:
    rule = await desk.store.state.run(rules.update, rule_id, request.json(rules.Wanted))
    return json_response({"rule": rule.as_json()})


async def remove(desk: Desk, _request: Request, rule_id: str) -> Response:
    await desk.store.state.run(rules.remove, rule_id)
    return json_response({"deleted": True, "id": rule_id})


async def reorder(desk: Desk, request: Request) -> Response:
    return _listed(await desk.store.state.run(rules.reorder, request.json(_Order).ids))


def _listed(found: list[rules.Rule]) -> Response:
    return json_response({"rules": [rule.as_json() for rule in found]})
