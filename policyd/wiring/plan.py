"""Works out what Postfix's files should become. Nothing here writes.

Every plan starts from the files with all of mailtoll taken out, so it can be made any number of
times, after any change on either side.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

from policyd.config import Config
from policyd.wiring import (
    adoption,
    milter,
    pipe_command,
    policy,
    reinjection,
    removal,
    routing,
    services,
)
from policyd.wiring.edits import Editor
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.lines import PIPE_COMMAND, Wiring
from policyd.wiring.services import Role
from tollkit.endpoints import Tcp, Unix
from tollkit.problems import Problem


@dataclass(frozen=True)
class Plan:
    before: Instance
    after: Instance
    warnings: list[str] = field(default_factory=list)
    copies: dict[Path, bytes | None] = field(default_factory=dict)  # of the pipe command

    def texts(self) -> dict[Path, tuple[str, str]]:
        """Old and new, for each file that changes."""
        pairs = ((self.before.master, self.after.master), (self.before.main, self.after.main))
        return {old.path: (old.text, new.text) for old, new in pairs if old.text != new.text}


def to_apply(
    before: Instance,
    config: Config,
    mailboxes: tuple[str, ...],
    *,
    user: str | None = None,
    pipe: Path | None = None,
    endpoint: Tcp | None = None,
) -> Plan:
    postfix = unwired(before, config)
    smtpds = services.classify(postfix)
    if not smtpds or smtpds[0][1] is not Role.MX:
        raise Problem(f"{postfix.master.path} has no smtpd service that takes mail from outside")
    earlier_user, earlier_pipe = pipe_command.current(before)
    user = user or earlier_user or pipe_command.default_user(config)
    queue = Path(postfix.settings["queue_directory"])
    wiring = Wiring(config, user, PIPE_COMMAND, queue, mailboxes)
    earlier = endpoint or reinjection.endpoint_to_keep(before)
    wiring = replace(wiring, reinjection=reinjection.choose_endpoint(postfix, wiring, earlier))
    if wiring.has_pipe:
        wiring = replace(wiring, pipe=pipe_command.choose(postfix, user, pipe, earlier_pipe))

    editor = Editor(postfix)
    editor.warnings += adoption.doubts(before, config)
    routing.check(editor, wiring, routing.piped(before))
    _check_sockets(editor, wiring, smtpds)
    for name, value in adoption.kept_settings(before).items():
        if value != postfix.settings[name]:
            editor.replace(postfix.settings, name, value)
    missed = reinjection.add(editor, wiring, smtpds[0][0])
    if config.postfix_domains and wiring.uses_milter:  # else no copy goes that way
        editor.warnings += missed
    routing.add(editor, wiring)
    policy.add(editor, wiring, smtpds)
    if wiring.uses_milter:
        milter.add(editor, wiring, smtpds)

    for old, new in ((before.main, postfix.main), (before.master, postfix.master)):
        if old.meaning() == new.meaning():  # postconf -e has its own layout
            new.text = old.text
    return Plan(before, postfix, editor.warnings, _copies(postfix, wiring.pipe))


def to_undo(before: Instance, config: Config) -> Plan:
    return Plan(before, unwired(before, config), copies=_copies(before, None))


def unwired(before: Instance, config: Config) -> Instance:
    postfix = before.copy()
    adoption.remove_ansible_block(postfix.main)
    adoption.remove_ansible_block(postfix.master)
    removal.remove(postfix)
    adoption.remove_pasted(postfix, config)
    return postfix


def _check_sockets(editor: Editor, wiring: Wiring, smtpds: list[tuple[Settings, Role]]) -> None:
    config, queue = wiring.config, wiring.queue_directory
    for name, section in (("policy", config.policy), ("milter", config.milter)):
        listen = section.listen
        if not isinstance(listen, Unix) or (name == "milter" and not wiring.uses_milter):
            continue
        jailed = [it for it, role in smtpds if role is Role.MX and not it.reaches(listen.path)]
        if jailed:
            raise Problem(
                f"{jailed[0].service.place}: this smtpd runs in a chroot, which hides {listen}; "
                f"move {name}.listen under {queue}, or to loopback TCP"
            )
        if not section.socket_group:
            editor.warn(f'Postfix cannot use {name}.listen; set {name}.socket_group = "postfix".')


def _copies(postfix: Instance, pipe: Path | None) -> dict[Path, bytes | None]:
    """None for one that is no longer needed."""
    places = pipe_command.places_for_a_copy(postfix)
    wanted = {it: PIPE_COMMAND.read_bytes() if it == pipe else None for it in places}
    return {
        path: data
        for path, data in wanted.items()
        if data != (path.read_bytes() if path.exists() else None)
    }
