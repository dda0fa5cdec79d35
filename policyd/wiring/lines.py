"""What Postfix has to be told about a gateway, and the lines for an admin who edits by hand."""

import stat
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2

from pipe_transport import pipe
from policyd.config import Config
from policyd.postfix.aliases import spellings
from policyd.postfix.settings import REINJECTION_NAME
from policyd.wiring import syntax
from policyd.wiring.restrictions import LISTS, RELAY
from tollkit.endpoints import Endpoint, Tcp, Unix

PIPE_COMMAND = Path(pipe.__file__)
REINJECTION = Tcp("127.0.0.1", 10047)
REINJECTION_OPTIONS = {
    "syslog_name": REINJECTION_NAME,
    "smtpd_authorized_xclient_hosts": "127.0.0.0/8,[::1]/128",
    "smtpd_client_event_limit_exceptions": "static:all",
    "smtpd_delay_reject": "yes",
    "smtpd_peername_lookup": "no",
    "smtpd_reject_unlisted_sender": "no",
    "smtpd_sasl_auth_enable": "no",
    "smtpd_tls_security_level": "none",
    "smtpd_tls_wrappermode": "no",
    "smtpd_tls_req_ccert": "no",
    **dict.fromkeys(LISTS, ""),
    RELAY: "reject_unauth_destination",
    "smtpd_milters": "",
    "smtpd_milter_maps": "",
    "smtpd_proxy_filter": "",
    "smtpd_upstream_proxy_protocol": "",
    "smtpd_command_filter": "",
    "smtpd_discard_ehlo_keywords": "",
    "smtpd_discard_ehlo_keyword_address_maps": "",
    "local_header_rewrite_clients": "",
    "remote_header_rewrite_domain": "",
}
_ROOM_FOR_TRACE_FIELDS = 100_000


@dataclass(frozen=True)
class Wiring:
    config: Config
    user: str
    pipe: Path
    queue_directory: Path
    mailboxes: tuple[str, ...] = ()  # with a route of their own, in a domain on the postfix route
    reinjection: Tcp = REINJECTION

    def main_cf(self) -> str:
        observe = self.config.gate.observe
        plain = f"check_policy_service {self._address(self.config.policy.listen)}"
        aliases = {it: it for it in self.addresses} | self.role_aliases()
        return _render(
            "main.cf",
            domains=self.domain_list(),
            transports=self.transport_tables(),
            aliases=syntax.inline_table(aliases) if aliases else "",
            checks_users=self.config.postfix_domains and not observe,
            policy=self.policy_check(fails_open=True) if observe else plain,
            milter=self.milter(fails_open=observe) if self.uses_milter else None,
        )

    def master_cf(self) -> str:
        options = REINJECTION_OPTIONS | {"cleanup_service_name": "mailtoll-cleanup"}
        reinjection = _render(
            "reinjection.cf",
            address=self.reinjection,
            options=options,
            size=self.reinjection_limit(0),
        )
        return (self.transport_service() if self.has_transport else "") + reinjection

    def warnings(self) -> list[str]:
        """What would keep Postfix from reaching mailtoll, so that all mail would be deferred."""
        found = []
        is_public = all(path.stat().st_mode & stat.S_IXOTH for path in _existing(self.pipe))
        if self.has_pipe and not is_public:
            found.append(
                f"{self.user} may not be able to run {self.pipe}. Copy it with `install -D "
                f"{self.pipe} /usr/local/libexec/mailtoll-pipe`, and pass that path as --pipe."
            )
        for name, section in (("policy", self.config.policy), ("milter", self.config.milter)):
            if isinstance(section.listen, Tcp) or (name == "milter" and not self.uses_milter):
                continue
            if not section.listen.path.is_relative_to(self.queue_directory):
                found.append(
                    f"{name}.listen is outside {self.queue_directory}, where an smtpd that runs "
                    "in a chroot, as Debian's does, cannot reach it."
                )
            if not section.socket_group:
                found.append(
                    f'Postfix cannot use {name}.listen; set {name}.socket_group = "postfix".'
                )
        return found

    @property
    def uses_milter(self) -> bool:
        return self.config.gate.charge_at == "message"

    @property
    def has_transport(self) -> bool:
        return bool(self.transport_tables())

    @property
    def has_pipe(self) -> bool:
        return self.has_transport and not self.config.signer.lmtp_socket

    @property
    def piped_domains(self) -> list[str]:
        domains = (
            it for it in self.config.gateway.domains if it not in self.config.postfix_domains
        )
        return [name for it in domains for name in spellings(it)]

    @property
    def addresses(self) -> list[str]:
        parts = (it.rpartition("@") for it in self.mailboxes)
        return [f"{local}@{name}" for local, _, domain in parts for name in spellings(domain)]

    def policy_check(self, *, fails_open: bool) -> str:
        options = "timeout=100s, { default_action = 451 4.3.5 Please try again later }"
        if fails_open:
            options = "timeout=3s, try_limit=1, default_action=DUNNO"
        return f"check_policy_service {{ {self._address(self.config.policy.listen)}, {options} }}"

    def milter(self, *, fails_open: bool) -> str:
        action, wait, content_wait = ("accept", 3, 15) if fails_open else ("tempfail", 30, 300)
        return (
            f"{{ {self._address(self.config.milter.listen)}, default_action={action}, protocol=6, "
            f"connect_timeout={wait}s, command_timeout={wait}s, content_timeout={content_wait}s }}"
        )

    def domain_list(self) -> list[str]:
        return [*self.piped_domains, *self._socketmap("domains")]

    def transport_tables(self) -> list[str]:
        lmtp = self.config.signer.lmtp_socket
        transport = f"mailtoll:{self._address(Unix(lmtp)) if lmtp else ''}"
        entries = dict.fromkeys([*self.addresses, *self.piped_domains], transport)
        return [*([syntax.inline_table(entries)] if entries else []), *self._socketmap("transport")]

    def role_aliases(self) -> dict[str, str]:
        roles = (f"{it}@{name}" for name in self.piped_domains for it in ("postmaster", "abuse"))
        return dict.fromkeys(roles, self.config.gateway.postmaster)

    def transport_service(self) -> str:
        return _render(
            "master.cf",
            user=self.user,
            pipe=_word(self.pipe),
            socket=_word(self.config.intake_socket),
            lmtp=self.config.signer.lmtp_socket,
        )

    def reinjection_limit(self, mx_limit: int) -> int:
        """Never below the gate's own, so that it still holds after the admin raises the MX's."""
        return max(mx_limit, self.config.gate.max_message_size) + _ROOM_FOR_TRACE_FIELDS

    def _socketmap(self, name: str) -> list[str]:
        nostr = self.config.nostr
        is_on = nostr.enabled and nostr.domains_listen
        return [f"socketmap:inet:{nostr.domains_listen}:{name}"] if is_on else []

    def _address(self, endpoint: Endpoint) -> str:
        if isinstance(endpoint, Tcp):
            return f"inet:{endpoint}"
        # Named from the queue directory, a socket is found with or without a chroot.
        for queue in (self.queue_directory, self.queue_directory.resolve()):
            if endpoint.path.is_relative_to(queue):
                return str(Unix(endpoint.path.relative_to(queue)))
        return str(endpoint)


def _render(name: str, **values: object) -> str:
    text = resources.files("mailtoll_postfix").joinpath(name).read_text()
    template: jinja2.Template = jinja2.Template(
        text, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    return template.render(values)


def _word(path: Path) -> str:
    """master.cf splits at spaces, except between braces, and expands $names."""
    text = syntax.literal(str(path))
    return f"{{{text}}}" if " " in text else text


def _existing(path: Path) -> list[Path]:
    return [each for each in (path, *path.parents) if each.exists()]
