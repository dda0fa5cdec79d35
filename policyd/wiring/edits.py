"""Changing Postfix's files so that each change can be told from the admin's own text.

There is no record elsewhere, which `postconf -e` could outdate. A change is one of these:

- a parameter named in OWN_PARAMETERS, or a service of ours;
- a word such as $mailtoll_milter in one of the admin's lists;
- a value ${mailtoll_wired?{NEW}:{OLD}}, without the last part if there was no such setting.
"""

import re

from policyd.wiring import syntax
from policyd.wiring.files import File, Setting
from policyd.wiring.instance import Instance, Settings

BEGIN = "# BEGIN mailtoll: written by `mailtoll postfix-config --apply`, and removed by --undo."
END = "# END mailtoll"
NO_NEWLINE = " (the file had no final newline)"
WIRED = "mailtoll_wired"
OWN_PARAMETERS = (
    "mailtoll_recipient_check",
    "mailtoll_relay_check",
    "mailtoll_login_check",
    "mailtoll_end_of_data_check",
    "mailtoll_classes",
    "mailtoll_known_users",
    "mailtoll_policy",
    "mailtoll_policy_fail_closed",
    "mailtoll_policy_fail_open",
    "mailtoll_milter",
    "mailtoll_milter_maps",
    "mailtoll_milter_fail_closed",
    "mailtoll_milter_fail_open",
    "mailtoll_domains",
    "mailtoll_transport_maps",
    "mailtoll_mailbox_maps",
    "mailtoll_address_maps",
    "mailtoll_postmaster_maps",
    "mailtoll_routing_actions",
    "mailtoll_access_actions",
    "mailtoll_destination_recipient_limit",
    WIRED,
)


class AdminsOwn(Settings):
    """The settings as they would be without our edits."""

    def written(self, name: str) -> str:
        return "" if name in OWN_PARAMETERS else super().written(name)


class Editor:
    def __init__(self, postfix: Instance) -> None:
        self.postfix = postfix
        self.warnings: list[str] = []
        for file in (postfix.main, postfix.master):
            remark = NO_NEWLINE if file.text[-1:] not in ("", "\n") else ""
            lines = [*([""] if remark else []), BEGIN, END + remark, ""]
            file.text += file.newline.join(lines)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def define(self, name: str, value: str) -> None:
        if setting := self.postfix.main.get(name):
            self.postfix.main.remove(setting)
        self._add(self.postfix.main, f"{name} = {value}".rstrip())

    def add_service(self, text: str) -> None:
        self._add(self.postfix.master, text.rstrip())

    def include(self, settings: Settings, name: str, variable: str, index: int | None) -> None:
        """Put $variable into that list, wherever it is set. None stands for its end."""
        if settings.uses(name, variable):
            return
        if not settings.setting(name):
            self.define(name, written_default(self.postfix, name))
        if setting := settings.setting(name):
            at = len(setting.words) if index is None else min(index, len(setting.words))
            self._file_of(settings, name).insert_word(setting, at, f"${variable}")

    def override(self, settings: Settings, name: str, value: str) -> None:
        """For one of our own parameters."""
        self.postfix.master.add_option(settings.service, name, value)

    def replace(self, settings: Settings, name: str, value: str) -> None:
        """For one of Postfix's parameters, on that service alone if there is one."""
        self.define(WIRED, "yes")
        own = settings.overrides.get(name) if settings.key else settings.setting(name)
        if own:
            new = f"${{{WIRED}?{{{value}}}:{{{own.value}}}}}"
            self._file_of(settings, name).set_value(own, new)
        elif settings.key:
            self.override(settings, name, f"${{{WIRED}?{{{value}}}}}")
        else:
            self.define(name, f"${{{WIRED}?{{{value}}}}}")

    def drop_unused(self, *names: str) -> None:
        """postconf would warn of them at every run."""
        main, master = self.postfix.main, self.postfix.master
        for name in names:
            others = (it for it in (*main.settings, *master.settings) if it.name != name)
            is_used = any(re.search(rf"\b{name}\b", it.value) for it in others)
            if not is_used and (setting := main.get(name)):
                main.remove(setting)

    def _file_of(self, settings: Settings, name: str) -> File:
        return self.postfix.master if name in settings.overrides else self.postfix.main

    def _add(self, file: File, text: str) -> None:
        at = file.text.rindex(END)
        file.splice(at, at, f"{text}\n".replace("\n", file.newline))


def written_default(postfix: Instance, name: str) -> str:
    """Nothing for a default such as $virtual_maps, which names a parameter that is not set."""
    default = postfix.defaults.get(name, "")
    other = re.fullmatch(r"\$(\w+)", default)
    is_void = other and other[1] not in postfix.defaults and not postfix.main.get(other[1])
    return "" if is_void else default


def is_own_word(word: str) -> bool:
    return word.startswith("$") and word[1:].strip("{}()") in OWN_PARAMETERS


def replacement(word: str) -> tuple[str, str | None] | None:
    """The new value and the old one, if `Editor.replace` wrote this word."""
    if not word.startswith(f"${{{WIRED}?"):
        return None
    new, *old = (it.text[1:-1] for it in syntax.spans(word[len(WIRED) + 3 : -1], ":"))
    return new, old[0] if old else None


def replaced(setting: Setting) -> str | None:
    found = replacement(setting.value) if len(setting.words) == 1 else None
    return found[0] if found else None
