"""The mail that a change of wiring would leave with no way to its recipient."""

import json
from collections.abc import Iterator

from policyd.wiring import commands, reinjection, routing
from policyd.wiring.plan import Plan
from policyd.wiring.stored import Stored
from tollkit.problems import Problem


def by(plan: Plan, stored: Stored) -> Iterator[str]:
    """Each with what the admin can do about it."""
    if queued := _queued_for_the_signer(plan):
        ids = ", ".join(queued[:5]) + (", ..." if queued[5:] else "")
        yield (
            f"Postfix's queue has {messages(len(queued))} for mailtoll's signer ({ids}); "
            "start the signer, and run `postqueue -f`"
        )
    if stored.for_postfix and not reinjection.endpoint_of(plan.after):
        yield (
            f"the outbox has {messages(stored.for_postfix)} to hand back to Postfix; "
            "run the signer until `mailtoll status` shows none"
        )


def messages(count: int) -> str:
    return "1 message" if count == 1 else f"{count} messages"


def _queued_for_the_signer(plan: Plan) -> list[str]:
    """Postfix chooses the transport anew at each attempt, and would now bounce these."""
    lost = routing.piped(plan.before) - routing.piped(plan.after)
    if not lost:
        return []
    delimiters = plan.before.settings["recipient_delimiter"]

    def is_lost(address: str) -> bool:
        local, _, domain = address.lower().rpartition("@")
        users = {local, *(local.partition(it)[0] for it in delimiters)}
        return domain in lost or any(f"{it}@{domain}" in lost for it in users)

    listing = commands.run(plan.before.directory, "postqueue", "-j")
    try:
        queue = [json.loads(line, strict=False) for line in listing.split("\n") if line]
    except ValueError as error:
        raise Problem(f"cannot read what `postqueue -j` printed: {error}") from None
    return [
        it["queue_id"] for it in queue if any(is_lost(to["address"]) for to in it["recipients"])
    ]
