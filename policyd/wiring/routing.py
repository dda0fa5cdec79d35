"""Sends to the signer the domains and single mailboxes that are not on the postfix route."""

import re
from collections.abc import Iterable

from policyd.wiring import syntax
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.lines import Wiring
from tollkit.problems import Problem

# In the order in which Postfix decides a domain's address class.
DOMAIN_LISTS = (
    "mydestination",
    "virtual_alias_domains",
    "virtual_mailbox_domains",
    "relay_domains",
)
_PATTERN_TABLES = ("regexp:", "pcre:", "static:")


def class_of(main: Settings, domain: str) -> str | None:
    """The list by which Postfix takes mail for the domain."""
    if found := next((it for it in DOMAIN_LISTS if main.lists(it, domain)), None):
        return found
    dot = "" if "relay_domains" in main.words("parent_domain_matches_subdomains") else "."
    parents = (dot + domain[it.end() :] for it in re.finditer(r"\.", domain))
    return "relay_domains" if any(main.lists("relay_domains", it) for it in parents) else None


def piped(postfix: Instance) -> set[str]:
    """The domains and addresses that tables of ours send to the signer."""
    tables = map(syntax.inline_entries, postfix.settings.words("transport_maps"))
    return {key for it in tables for key, value in it.items() if value.startswith("mailtoll:")}


def check(editor: Editor, wiring: Wiring, were_piped: set[str]) -> None:
    main = editor.postfix.settings
    classes = {it: class_of(main, it) for it in wiring.config.postfix_domains}
    for domain in (it for it in classes if classes[it] is None):
        raise Problem(
            f'{domain} has route = "postfix", but Postfix takes no mail for it; add it to '
            f"{', '.join(DOMAIN_LISTS[:-1])} or {DOMAIN_LISTS[-1]} in {editor.postfix.main.path}"
        )
    for address in wiring.mailboxes:
        if classes.get(address.rpartition("@")[2]) == "virtual_alias_domains":
            raise Problem(
                f"{address} has a route of its own, but its domain is in "
                f"{main.place('virtual_alias_domains')}, where transport_maps does not apply; "
                "make it a virtual mailbox domain, or put the mailbox back on the postfix route"
            )
        if not re.fullmatch(r"[^\s,={}\"#]+", address):
            raise Problem(f"{address} cannot be written in a table; put it on the postfix route")
    for domain in wiring.piped_domains:
        for name in ("mydestination", "virtual_alias_domains", "relay_domains"):
            if main.lists(name, domain):
                raise Problem(
                    f"{domain} is in {main.place(name)}; to gate the users that Postfix has there, "
                    f'set route = "postfix" under [domain."{domain}"], or else take it out'
                )
        is_new = domain not in were_piped and not wiring.config.route_of(domain)
        if is_new and main.lists("virtual_mailbox_domains", domain):
            editor.warn(
                f"Postfix has users at {domain}, but now only mailtoll's mailboxes get mail there. "
                f'To keep them, set route = "postfix" under [domain."{domain}"].'
            )


def add(editor: Editor, wiring: Wiring) -> None:
    main = editor.postfix.settings
    if not wiring.has_transport:
        return
    has_users = bool(main["virtual_mailbox_maps"])
    anyone = {f"@{it}": "mailtoll" for it in wiring.piped_domains} if has_users else {}
    addresses = [it for it in wiring.addresses if _needs_own_alias(main, it)]
    for name, variable, words, before in (
        ("virtual_mailbox_domains", "mailtoll_domains", wiring.domain_list(), None),
        ("virtual_mailbox_maps", "mailtoll_mailbox_maps", _table(anyone), None),
        ("transport_maps", "mailtoll_transport_maps", wiring.transport_tables(), 0),
        # An alias to itself makes an address known in any class, and stops a catch-all.
        ("virtual_alias_maps", "mailtoll_address_maps", _table({it: it for it in addresses}), 0),
        ("virtual_alias_maps", "mailtoll_postmaster_maps", _table(wiring.role_aliases()), None),
    ):
        if words:
            editor.define(variable, ", ".join(words))
            for reader in _readers(editor.postfix, name):
                editor.include(reader, name, variable, before)
    editor.define("mailtoll_destination_recipient_limit", "1")
    editor.add_service(wiring.transport_service())


def _readers(postfix: Instance, name: str) -> Iterable[Settings]:
    """An empty -o switches a table off, as on a cleanup service ahead of a content filter."""
    every = (Settings(postfix, it.key) for it in postfix.master.services)
    return [postfix.settings, *(it for it in every if name in it.overrides and it[name])]


def _table(entries: dict[str, str]) -> list[str]:
    return [syntax.inline_table(entries)] if entries else []


def _needs_own_alias(main: Settings, address: str) -> bool:
    for table in main.words("virtual_alias_maps"):
        if found := main.query(table, address):
            if address in syntax.split(found.lower()):
                return False  # the user keeps a copy, and forwards
            if table.startswith(_PATTERN_TABLES):
                return True
            raise Problem(
                f"{address} has a route of its own, but {table} in "
                f"{main.place('virtual_alias_maps')} sends its mail to {found}; add the address "
                "itself to that alias, or put the mailbox back on the postfix route"
            )
    return True
