"""Follows an address through Postfix's aliases, to the gated users whose lists decide for it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from policyd.postfix.aliases import Aliases, Target
from tollkit.addresses import Address

MAX_ADDRESSES = 1000  # as virtual_alias_expansion_limit
MAX_DEPTH = 100
MAX_TWIN_DOMAINS = 10

_SRS = re.compile(r"srs[01][=+-]")


@dataclass(frozen=True)
class User:
    address: Address
    names: tuple[Address, ...]  # every gated address on the way here, and this one last
    target: Address  # as the alias has it, with any extension
    is_forward: bool = False  # it leads elsewhere, instead or as well


@dataclass(frozen=True)
class Expansion:
    name: Address  # the recipient without its extension
    users: tuple[User, ...]  # never empty: an address that leads to no user is its own
    destinations: frozenset[Address]  # where the copies end
    is_divisible: bool  # every copy is some user's, so each user can be served alone
    is_srs: bool  # a return address that this host made when it forwarded mail


def expand(aliases: Aliases, domains: Sequence[str], recipient: Address) -> Expansion:
    """`domains` are the gated ones, and the recipient is at one of them."""
    walk = _Walk(aliases, list(dict.fromkeys([recipient.domain, *domains])))
    name, start = aliases.without_extension(recipient), aliases.canonical(recipient)
    found = walk.users(start, (recipient.without_tag(), name))
    users = {it.address: it for it in found if it}
    destinations = frozenset(filter(None, walk.destinations(start)))
    return Expansion(
        name=name,
        users=tuple(users.values()) or (User(name, (name,), recipient, is_forward=True),),
        destinations=destinations,
        is_divisible=all(found),
        is_srs=bool(_SRS.match(name.local)) and walk.unwraps(recipient, {start, *destinations}),
    )


class _Walk:
    def __init__(self, aliases: Aliases, domains: list[str]) -> None:
        self._aliases = aliases
        self._domains = domains
        self._seen: set[Address] = set()

    def users(self, address: Target, way: tuple[Address, ...], depth: int = 0) -> list[User | None]:
        """None stands for a copy that goes to no gated user."""
        if address in self._seen:
            return []
        if address is None or len(self._seen) >= MAX_ADDRESSES or depth > MAX_DEPTH:
            return [None]
        self._seen.add(address)
        name, targets = self._aliases.without_extension(address), self._targets(address)
        others = [it for it in targets if not self._is_same(it, name)]
        is_gated = name.domain in self._domains
        if len(others) < len(targets) or not targets:
            names = self._twins(name) or ([name] if is_gated else [])
            return [_user(names, way, address, is_forward=bool(others)) if names else None]
        self._aliases.ask_ahead(targets)
        onward = (*way, name) if is_gated else way
        found = [it for target in targets for it in self.users(target, onward, depth + 1)]
        if own := next((it for it in found if it and it.address == name), None):
            return [replace(own, target=address)]
        if is_gated and found and not any(found):
            return [_user([name], way, address, is_forward=True)]
        return found

    def destinations(self, address: Address) -> set[Target]:
        ends: set[Target] = set()
        seen, waiting = {address}, [address]
        while waiting and len(seen) <= MAX_ADDRESSES:
            name = self._aliases.without_extension(current := waiting.pop())
            self._aliases.ask_ahead(targets := self._targets(current))
            ends |= set() if targets else {name}
            for target in targets:
                if target is None or self._is_same(target, name):
                    ends.add(target and name)
                elif target not in seen:
                    seen.add(target)
                    waiting.append(target)
        return ends

    def unwraps(self, srs: Address, results: set[Address]) -> bool:
        """Postfix's tables have checked its hash, if they turn it into the address inside it."""
        other_name = self._aliases.canonical(Address(f"x{srs.local}", srs.domain))
        by_a_catch_all = {other_name, *self.destinations(other_name)}
        return any(
            f"={it.domain}=" in srs.local and it.local.removeprefix("srs0") in srs.local
            for it in results - {srs} - by_a_catch_all
        )

    def _targets(self, address: Address) -> list[Target]:
        aliases = self._aliases
        targets = aliases.mapped("virtual_alias_maps", address)
        name = aliases.without_extension(address)
        others = [it for it in targets if not (it and aliases.without_extension(it) == name)]
        if aliases.is_local(address) and (len(others) < len(targets) or not targets):
            return others + (aliases.local(address) or ([address] if others else []))
        return targets

    def _is_same(self, target: Target, name: Address) -> bool:
        """One Unix account answers to its name at every local domain."""
        if target is None:
            return False
        other = self._aliases.without_extension(target)
        is_local = self._aliases.is_local
        return other == name or (other.local == name.local and is_local(other) and is_local(name))

    def _twins(self, account: Address) -> list[Address]:
        """The gated addresses of a Unix account: those of its name that lead to it."""
        if not self._aliases.is_local(account):
            return []
        twins = (Address(account.local, domain) for domain in self._domains[:MAX_TWIN_DOMAINS])
        return [
            twin
            for twin in twins
            if any(self._is_same(it, account) for it in self.destinations(twin))
        ]


def _user(
    names: list[Address], way: tuple[Address, ...], target: Address, *, is_forward: bool
) -> User:
    """The first of the names is the user's own."""
    others = dict.fromkeys(it for it in (*way, *names) if it != names[0])
    return User(names[0], (*others, names[0]), target, is_forward)
