"""Gives each smtpd service its own value of our variables, although services share their lists.

Nothing changes before `write`, so that each service is planned from the admin's own lists.
"""

from typing import NamedTuple

from policyd.wiring.edits import Editor
from policyd.wiring.instance import Settings


class _Wish(NamedTuple):
    smtpd: Settings
    name: str
    variable: str
    value: str
    before: int | None

    @property
    def owner(self) -> str:
        """The service that has this list to itself, or nothing if it is main.cf's."""
        return self.smtpd.key if self.name in self.smtpd.overrides else ""


class Variables:
    def __init__(self, editor: Editor) -> None:
        self._editor = editor
        self._wishes: list[_Wish] = []
        self._replacements: list[tuple[Settings, str, str]] = []

    def want(
        self, smtpd: Settings, name: str, variable: str, value: str, before: int | None
    ) -> None:
        """On that service, the list `name` shall have `value` before the word of that index."""
        self._wishes.append(_Wish(smtpd, name, variable, value, before))

    def replace(self, smtpd: Settings, name: str, value: str) -> None:
        self._replacements.append((smtpd, name, value))

    def write(self, services: list[Settings]) -> None:
        """main.cf gets the first service's values, and the others get -o where they differ."""
        editor, main = self._editor, self._editor.postfix.settings
        for smtpd, name, value in self._replacements:
            editor.replace(smtpd, name, value)
        # Of services that share a list, the one that needs the earliest place decides.
        backwards = sorted(self._wishes, key=lambda it: (it.before is not None, -(it.before or 0)))
        earliest = {(it.owner, it.name, it.variable): it for it in backwards}
        # From a list's end to its start, so that each index still holds.
        for it in (it for it in backwards if it in earliest.values()):
            editor.include(it.smtpd, it.name, it.variable, it.before)
        for variable in dict.fromkeys(it.variable for it in self._wishes):
            wishes = [it for it in self._wishes if it.variable == variable]
            values = {it.smtpd.key: it.value for it in wishes}
            usual = values.get(services[0].key, "")
            # With non_smtpd_milters = $smtpd_milters, cleanup would get main.cf's value too.
            readers = [main, *editor.postfix.running("cleanup")]
            if any(it.uses("non_smtpd_milters", variable) for it in readers):
                usual = ""
            users = [it for it in services if any(it.uses(w.name, variable) for w in wishes)]
            others = [it for it in users if values.get(it.key, "") != usual]
            for smtpd in others:
                editor.override(smtpd, variable, values.get(smtpd.key, ""))
            # postconf warns of a parameter that nothing reads.
            if others != users or any(main.uses(it.name, variable) for it in wishes):
                editor.define(variable, usual)
