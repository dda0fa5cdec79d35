"""The pages for writing, and for finding whom to write to."""

import asyncio
from dataclasses import replace

from inboxd import contacts, sending
from inboxd.letters import Letter
from inboxd.maildir import DRAFTS, SENT
from inboxd.web.visit import PAGE_SIZE, Visit, checked, link
from tollkit.http import Response, redirect


async def form(visit: Visit) -> Response:
    store, parameter = visit.desk.store, visit.request.parameter
    if visit.form:
        letter = Letter().model_copy(update=visit.form)  # as it was typed, even if wrong
    elif draft := parameter("draft"):
        letter = await asyncio.to_thread(lambda: Letter.resuming(*store.open(draft)))
    else:
        letter = checked(Letter, {"to": parameter("to")})
    return await visit.render("write.html", letter=letter)


async def submit(visit: Visit) -> Response:
    letter = checked(Letter, visit.form)
    if visit.field("do") == "save":
        await asyncio.to_thread(sending.save_draft, visit.desk, letter)
        return redirect(link("/mail", folder=DRAFTS, done="save"))
    try:
        await sending.send(visit.desk, letter)
    except sending.UnsentError as error:
        return await form(replace(visit, error=error, form=visit.form | {"draft": error.draft}))
    return redirect(link("/mail", folder=SENT, done="send"))


async def address_book(visit: Visit) -> Response:
    found = await visit.desk.store.index.read(contacts.every, visit.request.parameter("q"))
    rows = found[visit.offset :][:PAGE_SIZE]
    return await visit.render("contacts.html", rows=rows, total=len(found), offset=visit.offset)
