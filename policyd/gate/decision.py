"""The whole admission policy. The first rule that applies gives the verdict.

The policy service, the milter and intake all ask `decide`, each with the facts that it has.
The same rules stand as a table in docs/architecture.md.
"""

from policyd.gate import senders
from policyd.gate.facts import Content, Envelope, Mail, Rules, Standing
from policyd.gate.verdict import NEED_MESSAGE, Reason, Verdict, admit, charge, refuse
from tollkit.addresses import Address
from tollkit.whitelist import Entry

# RFC 5321 4.5.1 and RFC 2142: anyone must be able to reach these.
ROLES = frozenset({"postmaster", "abuse"})


def decide(rules: Rules, recipient: Address, mail: Mail, standing: Standing) -> Verdict:
    if exemption := exempt(rules, recipient, mail.envelope):
        return exemption
    if not standing.has_mailbox:
        return refuse(Reason.NO_MAILBOX)
    if mail.envelope.size > rules.max_size:
        return refuse(Reason.TOO_LARGE)
    if mail.content is None:
        return _by_envelope(rules, mail, standing)
    return _by_message(rules, mail, mail.content, standing)


def exempt(rules: Rules, recipient: Address, envelope: Envelope) -> Verdict | None:
    """Mail that is none of the gate's business. It needs no records and no checks."""
    if recipient.domain not in rules.domains:
        return admit(Reason.OTHER_DOMAIN)
    if envelope.submitted:
        return admit(Reason.SUBMISSION)
    if recipient.without_tag().local in ROLES:
        return admit(Reason.ROLE)
    return None


def _by_envelope(rules: Rules, mail: Mail, standing: Standing) -> Verdict:
    if standing.whitelist & senders.proven_entries(mail):
        return admit(Reason.WHITELIST)
    if rules.charge_at == "message":
        return NEED_MESSAGE
    if mail.envelope.spf == "fail":
        return refuse(Reason.SPF_FAIL)
    if mail.envelope.spf == "temperror":
        return refuse(Reason.DNS_TROUBLE)
    if standing.has_stamp:
        return admit(Reason.STAMP)
    return _toll(rules, standing)


def _by_message(rules: Rules, mail: Mail, content: Content, standing: Standing) -> Verdict:
    listed = Entry("listId", content.list_id or "") in standing.whitelist
    if content.header_too_long:
        return refuse(Reason.HEADER_TOO_LONG)
    # Lists break their posters' signatures, so a wanted list is judged on its own proof.
    if listed and content.list_proof == "pass":
        return _once(Reason.LIST, standing)
    if listed and content.list_proof == "temperror":
        return refuse(Reason.DNS_TROUBLE)
    if content.disowned:
        return refuse(Reason.DMARC_REJECT)
    if content.author_unknown:
        return refuse(Reason.DNS_TROUBLE)
    if mail.envelope.spf == "fail" and not content.author_proven:
        return refuse(Reason.SPF_FAIL)
    if standing.whitelist & senders.proven_entries(mail):
        return _once(Reason.WHITELIST, standing)
    if mail.envelope.spf == "temperror" and not content.author_proven:
        return refuse(Reason.DNS_TROUBLE)
    if standing.has_stamp or standing.already_admitted:
        return _once(Reason.STAMP, standing)
    return _toll(rules, standing)


def _once(reason: Reason, standing: Standing) -> Verdict:
    return admit(Reason.DUPLICATE if standing.already_admitted else reason)


def _toll(rules: Rules, standing: Standing) -> Verdict:
    if standing.holds_this_hour >= rules.holds_per_hour and not standing.already_held:
        return refuse(Reason.TOO_MANY_HOLDS)
    return charge(rules.price_sats)
