"""Postfix's wiring, and its order."""

import os
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from policyd.config import Config
from policyd.gateway import Gateway
from policyd.operations.doctor.access import may_use
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postconf import Postconf, split
from tollkit.endpoints import Endpoint, Tcp, Unix

_PRINTED = "as `mailtoll postfix-config` prints it"
_STOPS_RELAYING = {"reject_unauth_destination", "defer_unauth_destination", "reject", "defer"}


def check(gateway: Gateway) -> Iterator[Finding]:
    config, postfix = gateway.config, Postconf(gateway.config.paths.postfix)
    for part in (_relaying, _domains, _policy, _milter, _transport, _limits):
        yield from part(config, postfix)


def _relaying(_config: Config, postfix: Postconf) -> Iterator[Finding]:
    lists = (postfix.words(f"smtpd_{name}_restrictions") for name in ("relay", "recipient"))
    if not any(_STOPS_RELAYING.intersection(_reachable(each)) for each in lists):
        yield fault(
            "Postfix is an open relay",
            "put reject_unauth_destination in smtpd_relay_restrictions, before any permit",
        )
    if {"0.0.0.0/0", "[::]/0"}.intersection(postfix.words("mynetworks")):
        yield fault("mynetworks makes Postfix an open relay", "list only your own networks there")


def _domains(config: Config, postfix: Postconf) -> Iterator[Finding]:
    for domain in config.gateway.domains:
        if postfix.look_up("mydestination", domain):
            yield fault(f"{domain} is in mydestination", "take it out, or only Unix users get mail")
        elif not any(
            postfix.look_up(f"{it}_domains", domain) for it in ("virtual_mailbox", "relay")
        ):
            yield fault(f"Postfix takes no mail for {domain}", "add it to virtual_mailbox_domains")
        elif postfix["virtual_mailbox_maps"] and not postfix.look_up(
            "virtual_mailbox_maps", f"@{domain}"
        ):
            yield warning(
                f"virtual_mailbox_maps may not know the mailboxes at {domain}",
                f"add inline:{{@{domain}=mailtoll}} to it",
            )
        transport = postfix.look_up("transport_maps", domain) or postfix["virtual_transport"]
        if transport.partition(":")[0] != "mailtoll":
            yield fault(
                f"mail for {domain} goes to {transport}, past the gate",
                f"set transport_maps {_PRINTED}",
            )
        for role in ("postmaster", "abuse"):
            if not any(
                postfix.look_up("virtual_alias_maps", it) for it in (f"{role}@{domain}", role)
            ):
                yield fault(f"{role}@{domain} leads nowhere", f"set virtual_alias_maps {_PRINTED}")


def _policy(config: Config, postfix: Postconf) -> Iterator[Finding]:
    for name in ("smtpd_recipient_restrictions", "smtpd_end_of_data_restrictions"):
        words = postfix.words(name)
        ours = next((it for it in words if _names(postfix, it, config.policy.listen)), None)
        if ours is None:
            yield fault(f"{name} does not ask the policy service", f"add it, last, {_PRINTED}")
            continue
        if ours not in _reachable(words) or "permit_auth_destination" in words[: words.index(ours)]:
            yield fault(
                f"a permit in {name} comes before the policy service", "move that permit after it"
            )
        if any(word.startswith(("reject", "check_")) for word in words[words.index(ours) :]):
            yield warning(
                f"{name} may refuse mail after it was paid for", "put the policy service last"
            )
        action = _option(ours, "default_action") or postfix["smtpd_policy_service_default_action"]
        if not action.lower().startswith(("4", "defer")):
            yield fault(
                f"while the policy service is down, Postfix answers {action}",
                "remove smtpd_policy_service_default_action, so that it defers",
            )


def _milter(config: Config, postfix: Postconf) -> Iterator[Finding]:
    ours = next(
        (it for it in postfix.words("smtpd_milters") if _names(postfix, it, config.milter.listen)),
        None,
    )
    if ours is None and config.gate.charge_at == "message":
        yield fault("smtpd_milters does not name the milter", f"add it {_PRINTED}")
    action = ours and (_option(ours, "default_action") or postfix["milter_default_action"])
    if action and action not in ("tempfail", "shutdown"):
        what = "fails open" if action == "accept" else f"has the default action {action}"
        yield fault(f"the milter {what} while it is down", "give it default_action=tempfail")


def _transport(config: Config, postfix: Postconf) -> Iterator[Finding]:
    words = postfix.service("mailtoll")
    return _lmtp(config, postfix, words) if words[7:8] == ["lmtp"] else _pipe(config, words)


def _lmtp(config: Config, postfix: Postconf, words: list[str]) -> Iterator[Finding]:
    socket = config.signer.lmtp_socket
    nexthops = {postfix.look_up("transport_maps", it) or "" for it in config.gateway.domains}
    if not socket or not all(
        _names(postfix, it.partition(":")[2], Unix(socket)) for it in nexthops
    ):
        yield fault("LMTP does not lead to signer.lmtp_socket", f"set transport_maps {_PRINTED}")
    elif not may_use("postfix", socket, os.W_OK):
        yield fault(f"Postfix cannot use {socket}", 'set signer.lmtp_group = "postfix"')
    for needed in ("flags=OR", "lmtp_send_xforward_command=yes", "lmtp_line_length_limit=0"):
        if needed not in words:
            yield fault(f"the LMTP transport lacks {needed}", f"set master.cf {_PRINTED}")


def _pipe(config: Config, words: list[str]) -> Iterator[Finding]:
    start = next((at for at, word in enumerate(words) if word.startswith("argv=")), None)
    if start is None:
        yield fault("master.cf has no mailtoll pipe", f"add it {_PRINTED}")
        return
    given = dict(word.partition("=")[::2] for word in words[:start])
    argv = [word.removeprefix("argv=") for word in words[start:]]
    command, *arguments = (word[1:-1] if word.startswith("{") else word for word in argv)
    user = given.get("user", "").partition(":")[0]
    if given.get("null_sender") != "":
        yield fault("the pipe turns the null sender into an address", "add null_sender= to it")
    if given.get("eol") != r"\r\n" or set(given.get("flags", "")) & set("FB.>"):
        yield fault("the pipe alters messages", r"give it eol=\r\n and flags=R")
    if arguments[:1] != [str(config.intake_socket)] or len(arguments) != 8:
        yield fault("the pipe's arguments are wrong", f"set argv {_PRINTED}")
    if not may_use(user, Path(command), os.X_OK):
        yield fault(
            f"{user} cannot run {command}", "copy it to a public place, and name that in argv"
        )
    if config.intake_socket.exists() and not may_use(user, config.intake_socket, os.W_OK):
        yield fault(
            f"{user} cannot use {config.intake_socket}",
            "set signer.socket_group to a group of theirs",
        )


def _limits(config: Config, postfix: Postconf) -> Iterator[Finding]:
    if postfix["mailtoll_destination_recipient_limit"] != "1":
        yield fault(
            "the pipe may get several recipients at once",
            "set mailtoll_destination_recipient_limit = 1",
        )
    if 0 < int(postfix["message_size_limit"] or 0) < config.gate.max_message_size:
        yield warning(
            "Postfix takes smaller mail than the gate does", f"set message_size_limit {_PRINTED}"
        )
    if "+" not in postfix["recipient_delimiter"]:
        yield warning("postmaster+tag@ leads nowhere", "set recipient_delimiter = +")
    if postfix["enable_long_queue_ids"] != "yes":
        yield warning("queue ids repeat", "set enable_long_queue_ids = yes")
    chrooted = any(
        split(line)[4:5] == ["y"] and "smtpd" in split(line) for line in postfix.services()
    )
    for name, listen in (("policy", config.policy.listen), ("milter", config.milter.listen)):
        if (
            chrooted
            and isinstance(listen, Unix)
            and not listen.path.is_relative_to(postfix["queue_directory"])
        ):
            yield fault(
                f"smtpd's chroot hides {listen}",
                f"move {name}.listen under {postfix['queue_directory']}",
            )


def _reachable(restrictions: list[str]) -> list[str]:
    return list(takewhile(lambda word: word != "permit", restrictions))


def _names(postfix: Postconf, word: str, endpoint: Endpoint) -> bool:
    address = next(iter(split(word.strip("{}"))), "")
    if isinstance(endpoint, Tcp):
        return address.replace("localhost", "127.0.0.1") == f"inet:{endpoint}"
    return (
        address.startswith("unix:")
        and Path(postfix["queue_directory"], address[5:]) == endpoint.path
    )


def _option(word: str, name: str) -> str | None:
    match = re.search(rf"{name}\s*=\s*([^,}}]+)", word)
    return match[1].strip() if match else None
