"""Every verdict goes to the log at once, and to the database a moment later, for `explain`.

No answer waits for that write, so a process that is killed loses its last few entries.
"""

import asyncio
from collections import deque
from contextlib import suppress

from twisted.logger import Logger

from policyd.admission.arrival import Arrival
from policyd.admission.case import Case
from policyd.store import verdicts
from policyd.store.database import Database, DatabaseError
from policyd.store.verdicts import Noted
from tollkit.daemon import Clock, repeat

FLUSH_SECONDS = 0.2
MAX_WAITING = 50_000

log = Logger()


class Journal:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._waiting: deque[Noted] = deque(maxlen=MAX_WAITING)

    def note(self, stage: str, queue_id: str, case: Case, arrival: Arrival | None = None) -> None:
        envelope = case.facts.envelope
        noted = Noted(
            at=int(self._clock()),
            stage=stage,
            queue_id=queue_id,
            client=str(envelope.client or ""),
            sender=str(envelope.sender.without_bounce_tag() if envelope.sender else ""),
            author=str(case.facts.content.author or ""),
            recipient=str(case.recipient),
            mailbox_id=case.mailbox.id if case.mailbox else None,
            retry_key=case.retry_key if case.mailbox else f"{case.retry_key} {case.recipient}",
            message_id=(arrival and arrival.message.message_id) or "",
            subject=arrival.message.subject if arrival else "",
            action=case.verdict.action,
            reason=case.verdict.reason,
            detail=case.verdict.detail,
            checks=arrival.checks if arrival else f"spf={envelope.spf}" if envelope.spf else "",
        )
        self._waiting.append(noted)
        log.info(
            "{queue_id}: {stage}: {verdict} from=<{sender}> to=<{recipient}>{hold}",
            queue_id=queue_id or "NOQUEUE",
            stage=stage,
            verdict=case.verdict,
            sender=noted.sender,
            recipient=case.recipient.without_tag(),  # a tag may be a token
            hold=f" hold={case.hold.id}" if case.hold and case.charged else "",
        )

    async def run(self) -> None:
        async def step() -> None:
            if self._waiting:
                await asyncio.to_thread(self.flush)

        try:
            await repeat("writing the journal", step, FLUSH_SECONDS)
        finally:
            with suppress(DatabaseError):
                await step()

    def flush(self) -> None:
        with self._database.write() as tx:
            if batch := [self._waiting.popleft() for _ in range(len(self._waiting))]:
                verdicts.add(tx, batch)
