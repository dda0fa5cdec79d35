"""All the checks on one message, and what they add up to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from policyd.auth import arc, dkim, spf
from policyd.auth.arc import ArcResult
from policyd.auth.dkim import DkimResult
from policyd.auth.dmarc import Policy, Tree, could_align
from policyd.auth.resolver import DnsError, Resolver
from policyd.auth.signatures import Verifier
from policyd.auth.spf import Client, SpfResult
from tollkit.addresses import Address, AddressError, parse_domain
from tollkit.message import Message

# "temperror" means that the answer could have been "pass", had DNS worked.
Proof = Literal["pass", "fail", "temperror"]


@dataclass(frozen=True)
class Authentication:
    spf: SpfResult
    dkim: tuple[DkimResult, ...]
    arc: ArcResult
    author: Address | None
    author_proof: Proof
    list_proof: Proof
    dmarc: str
    policy: Policy | None

    @property
    def authenticated_from(self) -> Address | None:
        """Set by aligned DKIM or SPF, whether or not the domain publishes DMARC."""
        return self.author if self.author_proof == "pass" else None


def verify(message: Message, client: Client, resolver: Resolver) -> Authentication:
    lookups = resolver.for_one_message()
    verifier = Verifier(message, lookups)
    tree = Tree(lookups)
    spf_result = spf.check(client, lookups)
    dkim_results = () if message.header_too_long else dkim.check(verifier)
    claims = _Claims(tree, spf_result, dkim_results)
    author = None if message.header_too_long else message.author
    proof = claims.prove_author(author.domain) if author else "fail"
    dmarc, policy = _dmarc(tree, author, proof, has_from=bool(message.named("From")))
    return Authentication(
        spf=spf_result,
        dkim=dkim_results,
        author=author,
        author_proof=proof,
        list_proof=claims.prove_list(message.list_id) if message.list_id else "fail",
        dmarc=dmarc,
        policy=policy,
        arc=ArcResult("none") if message.header_too_long else arc.check(verifier),
    )


def _dmarc(
    tree: Tree, author: Address | None, proof: Proof, *, has_from: bool
) -> tuple[str, Policy | None]:
    if author is None:
        return ("permerror" if has_from else "none"), None
    try:
        policy = tree.policy(author.domain)
    except DnsError:
        return "temperror", None
    return (proof if policy else "none"), policy


class _Claims:
    """The domains that vouch for the message, or might have but for a DNS fault."""

    def __init__(
        self, tree: Tree, spf_result: SpfResult, dkim_results: tuple[DkimResult, ...]
    ) -> None:
        self._tree = tree
        results: list[SpfResult | DkimResult] = [*dkim_results, spf_result]
        self._claims = [
            (each.domain, each.result == "pass", isinstance(each, DkimResult))
            for each in results
            if each.domain and each.result in ("pass", "temperror")
        ]

    def prove_author(self, domain: str) -> Proof:
        return self._prove(
            lambda other, by_dkim: self._tree.aligned(domain, other, "adkim" if by_dkim else "aspf")
        )

    def prove_list(self, list_id: str) -> Proof:
        """A List-ID is a label under its owner's domain (RFC 2919 2), who must vouch for it."""
        try:
            namespace = parse_domain(list_id.partition(".")[2])
        except AddressError:
            return "fail"
        return self._prove(
            lambda other, _: (
                f".{list_id}".endswith(f".{other}")
                or (
                    could_align(namespace, other) and self._tree.same_organization(namespace, other)
                )
            )
        )

    def _prove(self, speaks_for: Callable[[str, bool], bool]) -> Proof:
        proof: Proof = "fail"
        for domain, passed, by_dkim in self._claims:
            try:
                if not speaks_for(domain, by_dkim):
                    continue
                if passed:
                    return "pass"
            except DnsError:
                pass
            proof = "temperror"
        return proof
