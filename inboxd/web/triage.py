"""The page of the triage rules."""

import sqlite3

from inboxd import rules
from inboxd.refusals import InvalidError
from inboxd.web.visit import Visit, checked
from tollkit.http import Response, redirect

_PLAIN = ("from", "fromDomain", "subjectContains", "bodyContains", "hasAttachment")


async def page(visit: Visit) -> Response:
    found = await visit.desk.store.state.read(rules.every)
    edited = [_as_form(it) for it in found if it.id == visit.request.parameter("edit")]
    rows = [rule.as_json() for rule in found]
    return await visit.render("rules.html", rows=rows, form=edited[0] if edited else visit.form)


async def change(visit: Visit) -> Response:
    state = visit.desk.store.state
    if rule_id := visit.field("remove"):
        await state.run(rules.remove, rule_id)
    elif rule_id := visit.field("up"):
        await state.run(_move_up, rule_id)
    elif rule_id := visit.field("id"):
        await state.run(rules.update, rule_id, _wanted(visit))
    else:
        await state.run(rules.add, _wanted(visit), visit.desk.clock())
    return redirect("/rules")


def _wanted(visit: Visit) -> rules.Wanted:
    conditions: dict[str, object] = {it: visit.field(it) for it in _PLAIN if visit.field(it)}
    if visit.field("name") or visit.field("value"):
        conditions["headerMatch"] = {"name": visit.field("name"), "value": visit.field("value")}
    if not conditions:  # an empty form, sent by a slip, would decide on all mail
        raise InvalidError("fill in at least one condition")
    return checked(rules.Wanted, {"action": visit.field("action"), "conditions": conditions})


def _as_form(rule: rules.Rule) -> dict[str, str]:
    conditions = rule.conditions.as_json()
    header = conditions.pop("headerMatch", {})
    fields = {"id": rule.id, "action": rule.action, **conditions, **header}
    return {name: str(value) for name, value in fields.items()}


def _move_up(db: sqlite3.Connection, rule_id: str) -> None:
    ids = [rule.id for rule in rules.every(db)]
    ahead = ids[: ids.index(rule_id)] if rule_id in ids else []
    rules.reorder(db, [*ahead[:-1], rule_id])
