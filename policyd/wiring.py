"""The lines that join Postfix to a gateway, from the templates in postfix/."""

import stat
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import idna
import jinja2

from pipe_transport import pipe
from policyd.config import Config
from tollkit.endpoints import Endpoint, Tcp, Unix

PIPE_COMMAND = Path(pipe.__file__)


@dataclass(frozen=True)
class Wiring:
    config: Config
    user: str
    pipe: Path
    queue_directory: Path

    def main_cf(self) -> str:
        gateway, gate, lmtp = self.config.gateway, self.config.gate, self.config.signer.lmtp_socket
        return _render(
            "main.cf",
            domains=[name for domain in gateway.domains for name in _spellings(domain)],
            postmaster=gateway.postmaster,
            policy=self._address(self.config.policy.listen),
            milter=self._address(self.config.milter.listen) if self._uses_milter else None,
            lmtp=self._address(Unix(lmtp)) if lmtp else "",
            socketmap=self.config.nostr.enabled and self.config.nostr.domains_listen,
            max_message_size=gate.max_message_size,
        )

    def master_cf(self) -> str:
        socket = self.config.intake_socket
        return _render(
            "master.cf",
            user=self.user,
            pipe=_word(self.pipe),
            socket=_word(socket),
            lmtp=self.config.signer.lmtp_socket,
        )

    def warnings(self) -> list[str]:
        """What would keep Postfix from reaching mailtoll, so that all mail would be deferred."""
        found = []
        if self.config.gate.max_message_size > 51_000_000:
            found.append("Raise Postfix's mailbox_size_limit and virtual_mailbox_limit to match.")
        if not all(path.stat().st_mode & stat.S_IXOTH for path in _existing(self.pipe)):
            found.append(
                f"{self.user} may not be able to run {self.pipe}. Copy it with `install -D "
                f"{self.pipe} /usr/local/libexec/mailtoll-pipe`, and pass that path as --pipe."
            )
        for name, section in (("policy", self.config.policy), ("milter", self.config.milter)):
            if isinstance(section.listen, Tcp) or (name == "milter" and not self._uses_milter):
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
    def _uses_milter(self) -> bool:
        return self.config.gate.charge_at == "message"

    def _address(self, endpoint: Endpoint) -> str:
        if isinstance(endpoint, Tcp):
            return f"inet:{endpoint}"
        # Named from the queue directory, a socket is found with or without a chroot.
        if endpoint.path.is_relative_to(self.queue_directory):
            return str(Unix(endpoint.path.relative_to(self.queue_directory)))
        return str(endpoint)


def _render(name: str, **values: object) -> str:
    text = resources.files("mailtoll_postfix").joinpath(name).read_text()
    template: jinja2.Template = jinja2.Template(
        text, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    return template.render(values)


def _spellings(domain: str) -> list[str]:
    """To Postfix's tables, a domain's ASCII form and its Unicode form are different keys."""
    try:
        return list(dict.fromkeys([domain, idna.decode(domain)]))
    except UnicodeError:
        return [domain]


def _word(path: Path) -> str:
    """master.cf splits at spaces, except between braces, and expands $names."""
    text = str(path).replace("$", "$$")
    return f"{{{text}}}" if " " in text else text


def _existing(path: Path) -> list[Path]:
    return [each for each in (path, *path.parents) if each.exists()]
