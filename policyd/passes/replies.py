"""Learns from authenticated submission whom a mailbox's owner writes to."""

from collections.abc import Collection, Iterable

from policyd.config.admission import Passes
from policyd.config.routes import POSTFIX
from policyd.store import correspondents, mailboxes
from policyd.store.database import Database
from tollkit.addresses import Address
from tollkit.daemon import report


def learn(
    database: Database,
    settings: Passes,
    login: str,
    sender: str,
    marks: Iterable[Address | str],
    postfix_domains: Collection[str] = (),
) -> None:
    """`marks` are recipients and Message-IDs. Never fails: outgoing mail must not wait on us."""
    address = Address.parse_or_none(sender)
    if not settings.replies or address is None:
        return
    own = address.without_bounce_tag().without_tag()
    # Otherwise any user could open a colleague's gate by writing under that name.
    if login.lower() not in (own.local, str(own)) and not settings.any_login:
        return
    try:
        with database.read() as tx:
            mailbox = mailboxes.find(tx, own)
        if mailbox or own.domain in postfix_domains:
            with database.write() as tx:
                mailbox = mailboxes.stored(tx, mailbox or mailboxes.implied(tx, own, POSTFIX))
                correspondents.add(tx, mailbox.id, set(map(str, marks)), settings.reply_window)
    except Exception as error:
        report(f"noting whom <{own}> writes to", error)
