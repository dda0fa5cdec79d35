"""Types the commands of the README's "Run it", as they stand in the last commit."""

import re
import shutil
import tempfile
from pathlib import Path

from hosts import HERE, Host, output
from sources import repository

CLONE = "/root/mailtoll"
WORLD = "/opt/mailtoll/bin/python /srv/world.py"

_PUBLISHED = """\
example.org MX 10 mx.example.org.
mx.example.org A 127.0.0.1
"""


class Readme:
    def __init__(self, work: Path) -> None:
        self._repository = repository(work)
        text = output("git", "-C", self._repository, "show", "HEAD:README.md")
        section = re.search(r"^## Run it\n(.*?)^## ", text, re.M | re.S)[1]
        first, second = (it.splitlines() for it in re.findall(r"```sh\n(.*?)```", section, re.S))
        # A host has the network only until it boots.
        downloads = max(at for at, it in enumerate(first, 1) if re.search(r"(apt|pip) install", it))
        self._installing, self._observing = first[:downloads], first[downloads:]
        self._switching_on = second
        self._undoing = re.search(r"`(mailtoll [^`]*--undo)`", section)[1]

    def install(self, host: Host) -> None:
        with tempfile.TemporaryDirectory() as clone:  # git cannot write through /proc
            output("git", "clone", self._repository, clone)
            shutil.copytree(clone, host.file(CLONE))
        shutil.copy(HERE / "world.py", host.file("/srv"))
        for command in self._installing:
            _type(host, command)

    def observe(self, host: Host, database: str = "") -> None:
        for command in self._observing:
            _type(host, command)
            if command.startswith("mailtoll init"):
                _configure(host, "swarm", 'bootstrap = ["127.0.0.1:49000"]\nhost = "127.0.0.1"')
                if database:
                    _configure(host, "database", database)
                    host.run("mailtoll init")

    def switch_on(self, host: Host) -> None:
        """After the two steps that the README gives in words: a way to pay, and the records."""
        host.run("cp -r /srv/world/lnd /etc/mailtoll && chown -R mailtoll /etc/mailtoll/lnd")
        records = re.sub(r"(?m)^(\S+)\. ", r"\1 ", host.run("mailtoll dns"))
        host.file("/srv/world/records").write_text(_PUBLISHED + records)
        for command in self._switching_on:
            _type(host, command)

    def undo(self, host: Host) -> None:
        _type(host, self._undoing)


def _type(host: Host, command: str) -> None:
    print(f"# {command}")
    host.run(f"cd {CLONE} && {command}")


def _configure(host: Host, section: str, lines: str) -> None:
    file = host.file("/etc/mailtoll/mailtoll.toml")
    before, heading, after = file.read_text().partition(f"\n[{section}]\n")
    assert heading, before
    file.write_text(f"{before}{heading}{lines}\n{after}")
