"""The web process's slow jobs: daily digests, and keeping the tables from growing without end."""

from policyd.gateway import Gateway
from policyd.letters.own_mail import OwnMail
from policyd.store import mailboxes, retention, rewinding
from tollkit.daemon import repeat, together
from tollkit.units import MINUTE


async def run(gateway: Gateway) -> None:
    database, own_mail = gateway.database, OwnMail(gateway)

    async def post_digests() -> None:
        while await database.reading(mailboxes.due_for_digest, 1):
            await database.writing(own_mail.post_digests)

    async def sweep() -> None:
        while await database.writing(retention.forget_some, gateway.config.retention):
            pass

    await together(
        repeat("writing digests", post_digests, MINUTE),
        repeat("checking the clock", lambda: database.writing(rewinding.catch_up), MINUTE),
        repeat("forgetting old records", sweep, 10 * MINUTE),
    )
