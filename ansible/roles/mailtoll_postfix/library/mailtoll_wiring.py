"""Adds mailtoll's lines to main.cf and master.cf, in a way that can be undone.

The lines go into one marked block. An entry that the block supersedes stays where it is, behind a
prefix that makes it a comment, and its value is carried into the block. Every run starts from the
file without block and prefixes, so there is no record elsewhere to go stale.
"""

import hashlib
import re
import tempfile
from pathlib import Path

from ansible.module_utils.basic import AnsibleModule

DOCUMENTATION = """
module: mailtoll_wiring
short_description: Add mailtoll's lines to Postfix's files, or take them out
options:
  state: {description: Whether the lines are there., choices: [present, absent], default: present}
  main_cf: {description: What `mailtoll postfix-config main.cf` prints.}
  master_cf: {description: What `mailtoll postfix-config master.cf` prints.}
  advice: {description: Its warnings., type: list, elements: str, default: []}
"""

DIRECTORY = Path("/etc/postfix")
PREFIX = "#mailtoll# "
BEGIN = "# BEGIN mailtoll {}: written by Ansible. Edit the lines outside, and run it again.\n"
END = "# END mailtoll\n"
BLOCK = re.compile(rf"^# BEGIN mailtoll (\w+):[^\n]*\n(.*?)^{END}", re.MULTILINE | re.DOTALL)
# postconf(5): an entry goes on over indented lines, even past comments and blank lines.
ENTRY = re.compile(r"^([^\s#=]+).*\n(?:(?:[ \t]*(?:#.*)?\n)*[ \t]+[^\s#].*\n)*", re.MULTILINE)
LISTS = ("_restrictions", "_milters", "_maps", "_domains")


class ConflictError(Exception):
    """Something that only the admin can settle."""


class Postconf:
    """What Postfix makes of a main.cf, defaults included."""

    def __init__(self, module, main_cf):
        self._module = module
        self._directory = tempfile.mkdtemp(dir=module.tmpdir)
        Path(self._directory, "main.cf").write_bytes(encoded(main_cf))
        Path(self._directory, "master.cf").touch()

    def expanded(self, name):
        return self._ask("-xh", name)

    def written(self, name):
        """Nothing for a default such as $virtual_maps, which stands for nothing."""
        return self._ask("-h", name) if self.expanded(name) else ""

    def _ask(self, *arguments):
        command = [self._module.get_bin_path("postconf", True), "-c", self._directory, *arguments]
        return self._module.run_command(command, check_rc=True)[1].strip()


def encoded(text):
    return text.encode(errors="surrogateescape")


def digest(text):
    return hashlib.sha256(encoded(text)).hexdigest()[:8]


def words(value):
    return re.findall(r"[^\s,]+", value)


def settings_in(main_cf):
    return {
        entry[1]: " ".join(re.sub(r"(?m)^\s*#.*", "", entry[0]).partition("=")[2].split())
        for entry in ENTRY.finditer(main_cf)
    }


def joined(name, theirs, ours):
    """One parameter's value, with both the admin's wishes and mailtoll's."""
    if name == "message_size_limit":
        return theirs if int(theirs) == 0 else str(max(int(theirs), int(ours)))
    if name == "recipient_delimiter":
        return theirs if ours in theirs else theirs + ours
    if not theirs or not name.endswith(LISTS):
        return ours
    if f" {' '.join(words(ours))} " in f" {' '.join(words(theirs))} ":
        return theirs
    if name == "transport_maps":  # the first table to know a domain decides
        return f"{ours}, {theirs}"
    # Nothing after a closing "permit" is ever asked.
    before, permit = re.fullmatch(r"(.*?)[\s,]*((?<![^\s,])permit)?[\s,]*", theirs).groups()
    return ", ".join(filter(None, [before, ours, permit]))


def merged(postconf, wanted):
    domains = words(wanted["virtual_mailbox_domains"])
    for name in ("mydestination", "virtual_alias_domains", "relay_domains"):
        for domain in set(domains) & set(words(postconf.expanded(name).lower())):
            raise ConflictError(f"{domain} is in Postfix's {name}. Take it out, to gate it.")
    if postconf.expanded("virtual_mailbox_maps"):  # else it would refuse our users as unknown
        anyone = " ".join(f"@{domain}=mailtoll" for domain in domains)
        wanted = {**wanted, "virtual_mailbox_maps": f"inline:{{ {anyone} }}"}

    values = {}
    for name, ours in wanted.items():
        theirs = postconf.written(name) if name.endswith(LISTS) else postconf.expanded(name)
        values[name] = joined(name, theirs, ours)
    # Postfix's delivery agents do not start if a mailbox is smaller than a message.
    size = int(values["message_size_limit"])
    for name in ("mailbox_size_limit", "virtual_mailbox_limit"):
        if 0 < int(postconf.expanded(name)) < size:
            values[name] = size
    return "".join(f"{name} = {value}\n" for name, value in values.items())


def unwired(name, text):
    """The admin's own text: what stands before the block, and what after it."""
    parts = [text, ""]
    if block := BLOCK.search(text):
        if block[1] != digest(block[2]):
            raise ConflictError(
                f"mailtoll's block in {name} was edited, perhaps by `postconf -e`. Make that "
                f"change outside it, on the line marked {PREFIX}if there is one, and delete "
                "the block."
            )
        parts = [text[: block.start()], text[block.end() :]]
    return [re.sub(f"(?m)^{PREFIX}", "", part) for part in parts]


def wired(parts, lines):
    names = {entry[1] for entry in ENTRY.finditer(lines)}

    def set_aside(entry):
        return re.sub(r"(?m)^(?=.)", PREFIX, entry[0]) if entry[1] in names else entry[0]

    ended = (part if part.endswith("\n") or not part else f"{part}\n" for part in parts)
    before, after = (ENTRY.sub(set_aside, part) for part in ended)
    return before + BEGIN.format(digest(lines)) + lines + END + after


def rewritten(module, files):
    own = {name: unwired(name, text) for name, text in files.items()}
    if module.params["state"] == "absent":
        return {name: "".join(parts) for name, parts in own.items()}
    postconf = Postconf(module, "".join(own["main.cf"]))
    service = "".join(entry[0] for entry in ENTRY.finditer(module.params["master_cf"] + "\n"))
    settings = merged(postconf, settings_in(module.params["main_cf"] + "\n"))
    # master.cf first, so that the transport exists by the time that mail is sent to it.
    return {
        "master.cf": wired(own["master.cf"], service),
        "main.cf": wired(own["main.cf"], settings),
    }


def replace(module, path, text):
    draft = Path(module.tmpdir, path.name)
    draft.write_bytes(encoded(text))
    module.atomic_move(str(draft), str(path.resolve()))


def main():
    module = AnsibleModule(
        argument_spec={
            "state": {"choices": ["present", "absent"], "default": "present"},
            "main_cf": {},
            "master_cf": {},
            "advice": {"type": "list", "elements": "str", "default": []},
        },
        required_if=[("state", "present", ("main_cf", "master_cf"))],
        supports_check_mode=True,
    )
    for warning in module.params["advice"]:
        module.warn(warning)
    old = {
        name: (DIRECTORY / name).read_bytes().decode(errors="surrogateescape")
        for name in ("main.cf", "master.cf")
    }
    try:
        new = {name: text for name, text in rewritten(module, old).items() if text != old[name]}
    except ConflictError as conflict:
        module.fail_json(msg=str(conflict))
    if not module.check_mode:
        for name, text in new.items():
            replace(module, DIRECTORY / name, text)
    diff = [
        {"before_header": name, "after_header": name, "before": old[name], "after": text}
        for name, text in new.items()
    ]
    # main.cf can hold passwords, so it is shown only on request.
    module.exit_json(changed=bool(new), diff=diff if module._diff else [])


if __name__ == "__main__":
    main()
