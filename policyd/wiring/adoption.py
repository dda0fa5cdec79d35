"""Taking out wiring that `--apply` did not write: the first release's Ansible block, and lines
that the admin pasted from `mailtoll postfix-config`."""

import hashlib
import re
from collections.abc import Container

from policyd.config import Config
from policyd.postfix.aliases import spellings
from policyd.wiring import edits, routing, syntax
from policyd.wiring.files import MainCf, MasterCf, encoded
from policyd.wiring.instance import Instance, Settings
from tollkit.problems import Problem

# That block changed these for all mail. Going back now would refuse mail that gets in today.
KEPT = (
    "message_size_limit",
    "mailbox_size_limit",
    "virtual_mailbox_limit",
    "recipient_delimiter",
    "enable_long_queue_ids",
)

_BLOCK = re.compile(r"^# BEGIN mailtoll (\w+):.*\n((?s:.*?))^# END mailtoll\r?\n", re.M)
_SET_ASIDE = re.compile(r"^#mailtoll# ", re.M)
_REMARKS = re.compile(
    r"^# (mailtoll: add to (main|master)\.cf|Where main.cf sets one of these lists|"
    r"The policy service goes last, so that nobody|A little over mailtoll's own limit).*\n",
    re.M,
)


def kept_settings(postfix: Instance) -> dict[str, str]:
    """Of KEPT, those that the block set, or that an earlier apply took over from it."""
    block = _BLOCK.search(postfix.main.text)
    found = {}
    for setting in filter(None, map(postfix.main.get, KEPT)):
        is_in_block = block and block.start() < setting.start < block.end()
        if value := setting.value if is_in_block else edits.replaced(setting):
            found[setting.name] = value
    return found


def remove_ansible_block(file: MainCf | MasterCf) -> None:
    if block := _BLOCK.search(file.text):
        if block[1] != hashlib.sha256(encoded(block[2])).hexdigest()[:8]:
            line = file.text.count("\n", 0, block.start()) + 1
            raise Problem(
                f"{file.path}, line {line}: the block that Ansible wrote has been edited; make "
                "that change outside it, on the line marked #mailtoll# if there is one, and "
                "delete the block"
            )
        file.splice(block.start(), block.end())
    file.text = _SET_ASIDE.sub("", file.text)


def doubts(postfix: Instance, config: Config) -> list[str]:
    """With no other trace of mailtoll, its address may be that of another program."""
    if "mailtoll" in postfix.master.text:
        return []
    return [
        f"{word.text} ({setting.place}) is taken for mailtoll's own, and replaced. If it is "
        f"another program's, put it back and change {name}.listen."
        for setting in (*postfix.main.settings, *postfix.master.settings)
        for word in setting.words
        for name, section in (("policy", config.policy), ("milter", config.milter))
        if postfix.settings.names(word.text, section.listen)
    ]


def remove_pasted(postfix: Instance, config: Config) -> None:
    main = postfix.settings
    piped = routing.piped(postfix)
    tables = (it for it in main.words("virtual_mailbox_maps") if not _is_ours(main, config, it, ()))
    # Where Postfix can deliver by itself, the domain may have been the admin's all along.
    has_users = any(tables) or postfix.main.get("virtual_transport")
    for file in (postfix.main, postfix.master):
        for index in reversed(range(len(file.settings))):
            is_domains = file.settings[index].name == "virtual_mailbox_domains"
            _remove_words(main, config, file, index, piped if is_domains and not has_users else ())
        file.text = _REMARKS.sub("", file.text)


def _remove_words(
    main: Settings,
    config: Config,
    file: MainCf | MasterCf,
    index: int,
    domains: Container[str],
) -> None:
    words = [it.text for it in file.settings[index].words]
    ours = {at for at, word in enumerate(words) if _is_ours(main, config, word, domains)}
    for at in range(1, len(words)):
        if words[at - 1] == "check_policy_service" and main.names(words[at], config.policy.listen):
            ours |= {at - 1, at}
            if words[: at - 1] == ["reject_unlisted_recipient"]:  # as it is printed
                ours.add(0)
    for at in sorted(ours, reverse=True):
        file.remove_word(file.settings[index], at)
    # An empty -o still hides main.cf's value, as it did before.
    if ours and len(ours) == len(words) and isinstance(file, MainCf):
        file.remove(file.settings[index])


def _is_ours(main: Settings, config: Config, word: str, domains: Container[str]) -> bool:
    if entries := syntax.inline_entries(word):
        gated = [name for it in config.gateway.domains for name in spellings(it)]
        roles = {f"{role}@{it}" for it in gated for role in ("postmaster", "abuse")}
        is_aliases = set(entries) == roles and {*entries.values()} == {config.gateway.postmaster}
        return is_aliases or all(it.partition(":")[0] == "mailtoll" for it in entries.values())
    socketmap = f"socketmap:inet:{config.nostr.domains_listen}:"
    return word in domains or word.startswith(socketmap) or main.names(word, config.milter.listen)
