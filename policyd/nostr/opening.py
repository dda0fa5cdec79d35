"""A plan's first meeting with its key: only now can it be checked, and its names be given out."""

from nostr_sdk import PublicKey

from policyd import registry
from policyd.auth.resolver import DnsError
from policyd.gate.conditions import ROLES
from policyd.gateway import Gateway
from policyd.nostr import keys
from policyd.nostr.features import Features
from policyd.nostr.vault import Vault
from policyd.store import mailboxes, payments, plans
from policyd.store.database import Tx
from policyd.store.plans import Plan
from tollkit.problems import Problem


def proof_record(domain: str, key: PublicKey) -> tuple[str, str]:
    """The name and the text of the TXT record."""
    return f"_mailtoll.{domain}", f"nostr={keys.hash_of(key)}"


class Opener:
    """Every method blocks."""

    def __init__(self, gateway: Gateway, vault: Vault) -> None:
        self._gateway = gateway
        self._vault = vault

    def open_new(self, key: PublicKey) -> dict[int, str]:
        """Returns what is amiss, by plan. A refused name or domain is tried again next time."""
        with self._gateway.database.read() as tx:
            new = [it for it in plans.active(tx, keys.hash_of(key)) if it.state == "bound"]
        return {plan.id: trouble for plan in new if (trouble := self._open(plan, key))}

    def check_names(self, tx: Tx, wanted: Features, key: PublicKey) -> list[str]:
        """The address and the domain, if they are free for this key. Raises ValueError."""
        config, names = self._gateway.config, []
        if wanted.domain in config.gateway.domains:
            raise ValueError(f"domain: {wanted.domain} is the gateway's own")
        if wanted.email and not (wanted.domain and wanted.email.endswith(f"@{wanted.domain}")):
            local, at, domain = wanted.email.partition("@")
            try:
                address = registry.address_for(config, local, domain if at else None)
            except Problem as error:
                raise ValueError(f"email: {error}") from None
            kept = (
                registry.RESERVED
                | ROLES
                | {*config.registration.reserved_names, *config.gate.exempt_recipients}
            )
            is_kept = {address.local, str(address)} & kept or config.route_of(address.domain)
            if is_kept or mailboxes.find(tx, address, asleep_too=True):
                raise ValueError("email: that name is taken")
            names.append(str(address))
        for name, sealed in plans.named(tx, *names, ordered_too=True).items():
            if self._vault.open_owner(name, sealed) != key.to_bech32():
                raise ValueError("email: that name is taken")
        return names + ([wanted.domain] if wanted.domain else [])

    def give_names(self, tx: Tx, plan: Plan, names: list[str], key: PublicKey) -> None:
        for name in names:
            plans.give_name(tx, plan, name, self._vault.seal_owner(name, key))

    def lack_of_proof(self, domain: str | None, key: PublicKey) -> str | None:
        if domain is None:
            return None
        name, text = proof_record(domain, key)
        try:
            published = self._gateway.resolver.for_one_message().txt(name)
        except DnsError as error:
            return f"domain: {error}"
        return None if text.encode() in published else f'domain: publish {name} TXT "{text}"'

    def _open(self, plan: Plan, key: PublicKey) -> str | None:
        database = self._gateway.database
        try:
            _, wanted = self._vault.open(plan, key)
        except ValueError as error:
            with database.write() as tx:
                _report(tx, plan, str(error), in_part=False)
                plans.remove(tx, plan)
            return str(error)
        unproven = self.lack_of_proof(wanted.domain, key)
        with database.write() as tx:
            try:
                names = self.check_names(tx, wanted, key)
            except ValueError as error:
                _report(tx, plan, str(error), in_part=True)
                return str(error)
            self.give_names(tx, plan, names[:-1] if unproven else names, key)
            if not unproven:
                plans.change(tx, plan, state="opened")
        return unproven


def _report(tx: Tx, plan: Plan, trouble: str, *, in_part: bool) -> None:
    """Once, and without any value that the trouble may quote."""
    field, _, cause = trouble.partition(": ")
    problem = f"the plan's {field} is wrong" + ("" if set(cause) & set("/.") else f": {cause}")
    payment = payments.get(tx, plan.payment_id or 0)
    order = plans.find_order(tx, payment.reference) if payment else None
    if payment and order and not order.error:
        payments.set_problem(tx, payment, problem, problem)
        plans.end_order(tx, payment.reference, problem, in_part=in_part)
