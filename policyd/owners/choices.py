"""What an owner may switch on: the daily digest, and a place in the public directory."""

from policyd.owners.visit import Body, Params, RefusalError, Visit
from policyd.store import mailboxes
from tollkit.units import DAY


class Choice(Params):
    enabled: bool


def get_digest(visit: Visit, _: Params) -> Body:
    return {"enabled": visit.mailbox.digest_due_at is not None}


def set_digest(visit: Visit, choice: Choice) -> Body:
    due_at = visit.mailbox.digest_due_at or visit.tx.now + DAY
    mailboxes.change(visit.tx, visit.mailbox, digest_due_at=due_at if choice.enabled else None)
    return {"enabled": choice.enabled}


def get_listed(visit: Visit, _: Params) -> Body:
    return {"enabled": visit.mailbox.listed}


def set_listed(visit: Visit, choice: Choice) -> Body:
    if choice.enabled and visit.mailbox.route not in ("hyperswarm", "quince"):
        raise RefusalError(409, "the directory lists keys, and this mailbox has none")
    mailboxes.change(visit.tx, visit.mailbox, listed=choice.enabled)
    return {"enabled": choice.enabled}
