"""Who a mail is from: for the whitelist, for the account it is charged to, and for answering."""

from policyd.gate.facts import Mail
from tollkit.addresses import Address
from tollkit.whitelist import Entry, entries_naming


def claimed_entries(mail: Mail) -> set[Entry]:
    """The whitelist entries that could matter, if the sender's claims turn out to be true."""
    entries = {entry for address in _claimed(mail) for entry in entries_naming(address)}
    if mail.content and mail.content.list_id:
        entries.add(Entry("listId", mail.content.list_id))
    return entries


def proven_entries(mail: Mail) -> set[Entry]:
    """The address and domain entries that the sender is authenticated as."""
    # A muddled From escapes DMARC, and could show the reader anybody's name.
    if mail.content and mail.content.muddled_author:
        return set()
    return {entry for address in _proven(mail) for entry in entries_naming(address)}


def accounts(mail: Mail) -> list[str]:
    """The names under which the sender may own stamps. New holds count against the first.

    An address that is merely claimed has an account of its own, so a forger can use up neither
    the stamps nor the allowance of its real owner.
    """
    proven = [str(address.without_bounce_tag()) for address in _proven(mail)]
    claimed = [f"claimed {address.without_bounce_tag()}" for address in _claimed(mail)]
    anonymous = [] if mail.envelope.sender else ["claimed <>"]
    return list(dict.fromkeys(proven + claimed + anonymous))


def correspondent(mail: Mail) -> Address | None:
    """Who may get a notice or a receipt: a proven person, never a machine (RFC 3834 2)."""
    if mail.content is None or mail.content.automatic or mail.envelope.sender is None:
        return None
    return mail.content.proven_author


def return_address(mail: Mail) -> Address | None:
    """Who is told if admitted mail cannot be delivered: a bounce, but only to a proven address."""
    if mail.envelope.sender is None:
        return None
    if mail.envelope.submitted:
        return mail.envelope.sender
    author = mail.content.proven_author if mail.content else None
    return correspondent(mail) or mail.envelope.proven_sender or author


def _claimed(mail: Mail) -> list[Address]:
    author = mail.content.author if mail.content else None
    return [address for address in (author, mail.envelope.sender) if address]


def _proven(mail: Mail) -> list[Address]:
    author = mail.content.proven_author if mail.content else None
    return [address for address in (author, mail.envelope.proven_sender) if address]
