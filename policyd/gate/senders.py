"""Who a mail is from: for the mailbox's list, for its account and limits, and for answering."""

from collections.abc import Iterable, Iterator
from ipaddress import ip_network

from policyd.gate.facts import Facts, Mail
from policyd.gate.rules import Limit
from tollkit.addresses import Address
from tollkit.whitelist import Entry, Listing, Treatment, entries_naming


def claimed(mail: Mail) -> list[Address]:
    author = mail.content.author if mail.content else None
    return [address for address in (author, mail.envelope.sender) if address]


def proven(mail: Mail) -> list[Address]:
    author = mail.content.proven_author if mail.content else None
    return [address for address in (author, mail.envelope.proven_sender) if address]


def vouched_for(mail: Mail) -> list[Address]:
    """The proven addresses that may earn a free pass."""
    # A muddled From escapes DMARC, and could show the reader anybody's name.
    return [] if mail.content and mail.content.muddled_author else proven(mail)


def claimed_entries(mail: Mail, did: str | None) -> set[Entry]:
    """The entries that could matter, if the sender's claims turn out to be true."""
    entries = {
        entry for address in _with_untagged(claimed(mail)) for entry in entries_naming(address)
    }
    return entries.union(_other_entries(mail, did))


def listed_as_claimed(f: Facts) -> Iterator[tuple[Entry, Treatment]]:
    listing = f.standing.listing
    yield from _most_exact(listing, _with_untagged(claimed(f.mail)))
    yield from ((it, listing[it]) for it in _other_entries(f.mail, f.standing.did) if it in listing)


def listed_as_proven(f: Facts) -> Iterator[tuple[Entry, Treatment]]:
    return _most_exact(f.standing.listing, vouched_for(f.mail))


def proofs(f: Facts) -> list[Entry]:
    """What the sender has proved itself to be: addresses, a list, a did:key."""
    others = _other_entries(f.mail, f.standing.did)
    addresses = [entries_naming(address)[0] for address in vouched_for(f.mail)]
    return addresses + [it for it in others if it.kind == "did" or f.content.list_proof == "pass"]


def accounts(mail: Mail) -> list[str]:
    """The names under which the sender may own stamps. New holds count against the first.

    An address that is merely claimed has an account of its own, so a forger can use up neither
    the stamps nor the allowance of its real owner.
    """
    names = [str(address.without_bounce_tag()) for address in proven(mail)]
    names += [f"claimed {address.without_bounce_tag()}" for address in claimed(mail)]
    return list(dict.fromkeys(names if mail.envelope.sender else [*names, "claimed <>"]))


def allowances(mail: Mail, recipient: Address) -> dict[Limit, str]:
    """The shared allowances that a new hold counts against. The unproven have their own."""
    mark = "" if proven(mail) else "claimed "
    domain = next((address.domain for address in proven(mail) or claimed(mail)), "<>")
    client = mail.envelope.client
    network = client and ip_network((client, 24 if client.version == 4 else 64), strict=False)
    return {
        Limit.DOMAIN: f"{mark}{domain}",
        Limit.NETWORK: f"{mark}{network or 'local'}",
        Limit.MAILBOX: f"{mark}{recipient.without_tag()}",
    }


def correspondent(mail: Mail) -> Address | None:
    """Who may get a notice or a receipt: a proven person, never a machine (RFC 3834 2)."""
    if mail.content is None or mail.content.automatic or mail.envelope.sender is None:
        return None
    return mail.content.proven_author


def notice_address(f: Facts) -> Address | None:
    within_cap = f.standing.used.get(Limit.NOTICES, 0) < f.rules.limits[Limit.NOTICES]
    return correspondent(f.mail) if within_cap else None


def return_address(mail: Mail) -> Address | None:
    """Who is told if admitted mail cannot be delivered: a proven address, if there is one."""
    if mail.envelope.sender is None or mail.envelope.submitted:
        return mail.envelope.sender
    forged = mail.envelope.spf == "fail" or (
        mail.content and mail.content.failed_policy == "reject"
    )
    return correspondent(mail) or next(
        reversed(proven(mail)), None if forged else mail.envelope.sender
    )


def _with_untagged(addresses: list[Address]) -> list[Address]:
    """A new +tag must not get round a block."""
    return addresses + [address.without_tag() for address in addresses if "+" in address.local]


def _other_entries(mail: Mail, did: str | None) -> Iterator[Entry]:
    if mail.content and mail.content.list_id:
        yield Entry("listId", mail.content.list_id)
    if did:
        yield Entry("did", did)


def _most_exact(
    listing: Listing, addresses: Iterable[Address]
) -> Iterator[tuple[Entry, Treatment]]:
    """So an address can be blocked in a whitelisted domain, and the other way round."""
    for address in addresses if listing else ():
        if entry := next((it for it in entries_naming(address) if it in listing), None):
            yield entry, listing[entry]
