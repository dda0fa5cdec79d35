"""The pipe or LMTP service by which Postfix hands mail to the signer."""

import os
from collections.abc import Iterator

from policyd.config import Config
from policyd.operations.doctor.access import may_use
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.wiring import PIPE_COMMAND, pipe_command, routing, syntax
from policyd.wiring.instance import Instance, Settings
from tollkit.endpoints import Unix


def check(config: Config, postfix: Instance) -> Iterator[Finding]:
    keys = {*routing.piped(postfix), *config.gateway.domains} - {*config.postfix_domains}
    if not (keys or config.nostr.enabled):
        return
    transport = postfix.service("mailtoll/unix")
    if transport and transport.service.command == "lmtp":
        yield from _lmtp(config, transport, keys)
    elif transport:
        yield from _pipe(config, transport)
    elif keys or config.nostr.domains_listen:
        yield fault("master.cf has no mailtoll pipe", APPLY)
    if transport and postfix.settings["mailtoll_destination_recipient_limit"] != "1":
        yield fault("the pipe may get several recipients at once", APPLY)


def _lmtp(config: Config, lmtp: Settings, keys: set[str]) -> Iterator[Finding]:
    socket, main = config.signer.lmtp_socket, lmtp.instance.settings
    nexthops = {(main.look_up("transport_maps", it) or "").partition(":")[2] for it in keys}
    if not socket or not all(main.names(it, Unix(socket)) for it in nexthops):
        yield fault("LMTP does not lead to signer.lmtp_socket", APPLY)
    elif not may_use(main["mail_owner"], socket, os.W_OK):
        yield fault(f"Postfix cannot use {socket}", 'set signer.lmtp_group = "postfix"')
    if "flags=OR" not in lmtp.service.arguments:
        yield fault("the LMTP transport lacks flags=OR", APPLY)
    for name, value in (("lmtp_send_xforward_command", "yes"), ("lmtp_line_length_limit", "0")):
        if lmtp[name] != value:
            yield fault(f"the LMTP transport lacks {name}={value}", APPLY)


def _pipe(config: Config, pipe: Settings) -> Iterator[Finding]:
    words = pipe.service.arguments
    account, command = pipe_command.current(pipe.instance)
    if command is None:
        yield fault("master.cf has no mailtoll pipe", APPLY)
        return
    start = next(at for at, word in enumerate(words) if word.startswith("argv="))
    given = dict(word.partition("=")[::2] for word in words[:start])
    arguments = [syntax.unbraced(word).replace("$$", "$") for word in words[start + 1 :]]
    user = (account or "").partition(":")[0]
    if given.get("null_sender") != "":
        yield fault("the pipe turns the null sender into an address", APPLY)
    if given.get("eol") != r"\r\n" or set(given.get("flags", "")) & set("FB.>"):
        yield fault("the pipe alters messages", APPLY)
    if arguments[:1] != [str(config.intake_socket)] or len(arguments) != 8:
        yield fault("the pipe's arguments are wrong", APPLY)
    if not may_use(user, command, os.X_OK):
        yield fault(f"{user} cannot run {command}", APPLY)
    elif command.read_bytes() != PIPE_COMMAND.read_bytes():
        yield warning(
            f"{command} is not this version's pipe command", f"{APPLY} with --pipe {PIPE_COMMAND}"
        )
    if config.intake_socket.exists() and not may_use(user, config.intake_socket, os.W_OK):
        yield fault(
            f"{user} cannot use {config.intake_socket}",
            "set signer.socket_group to a group of theirs",
        )
