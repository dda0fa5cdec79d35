"""Taking out what `edits` put in, and nothing that the admin has written since."""

import re

from policyd.wiring import edits, services, syntax
from policyd.wiring.files import MainCf, MasterCf, Setting
from policyd.wiring.instance import Instance

OWN_SERVICES = ("mailtoll/unix", "mailtoll-cleanup/unix")

_BEGIN = re.compile(r"^# BEGIN mailtoll:.*\n", re.M)
_END = re.compile(rf"^{edits.END}({re.escape(edits.NO_NEWLINE)})?\r?(\n|\Z)", re.M)


def remove(postfix: Instance) -> None:
    master = postfix.master
    while own := [it for it in master.services if it.key in OWN_SERVICES] or [
        it.service for it in postfix.running("smtpd") if services.is_reinjection(it)
    ]:
        master.remove(own[0])
    for file in (postfix.main, master):
        # From the last one up, so that an edit moves none of those still to come.
        for index in reversed(range(len(file.settings))):
            _restore(postfix, file, index)
        _remove_markers(file)


def _restore(postfix: Instance, file: MainCf | MasterCf, index: int) -> None:
    before = file.settings[index]
    if before.name in edits.OWN_PARAMETERS:
        file.remove(before)
        return
    was_unset = False
    for at, word in reversed(list(enumerate(before.words))):
        found = edits.replacement(word.text)
        if found and found[1]:
            file.splice(word.start, word.end, found[1])
        elif found or edits.is_own_word(word.text):
            file.remove_word(file.settings[index], at)
            was_unset |= bool(found and found[1] is None)
    now = file.settings[index]
    if (was_unset and not now.words) or (now != before and _is_added(postfix, file, now)):
        file.remove(now)


def _is_added(postfix: Instance, file: MainCf | MasterCf, setting: Setting) -> bool:
    """A list that the admin had left to its default is set in our block, and only there."""
    begin, end = _BEGIN.search(file.text), _END.search(file.text)
    if file is not postfix.main or not (begin and end):
        return False
    default = syntax.split(edits.written_default(postfix, setting.name))
    return begin.end() <= setting.start < end.start() and syntax.split(setting.value) == default


def _remove_markers(file: MainCf | MasterCf) -> None:
    end = _END.search(file.text)
    is_bare = bool(end and end[1] and end.end() == len(file.text))
    file.text = _END.sub("", _BEGIN.sub("", file.text))
    if is_bare:
        file.text = file.text.removesuffix(file.newline)
