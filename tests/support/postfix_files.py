"""Postfix's configuration and tables, for its real postconf and postmap. No Postfix runs."""

import os
import subprocess
import time

from policyd.postfix.programs import find

ANN, BEN, CAT, TEAM = (f"{name}@home.test" for name in ("ann", "ben", "cat", "team"))

ALIASES = """
sales@home.test       ann@home.test
team@home.test        ann@home.test, ben@home.test
board@home.test       ann@home.test, ben@home.test, chair@far.example
moved@home.test       someone@far.example
cat@home.test         cat@home.test, cat@far.example
postmaster@home.test  ben@home.test
fay@shop.test         fay@shop.test
@shop.test            ben@home.test
"""
USERS = "".join(f"{it} x/\n" for it in (ANN, BEN, CAT, "fay@shop.test"))
REINJECTION = "127.0.0.1:10047 inet n - n - - smtpd -o syslog_name=postfix/mailtoll-reinject\n"


class PostfixFiles:
    def __init__(self, directory, make_gateway):
        self.directory, self._make_gateway = directory, make_gateway
        directory.mkdir()
        self.write("master.cf", REINJECTION)

    def write(self, name, text):
        (path := self.directory / name).write_text(text)
        age = time.time() - 60  # Postfix waits for a file that has just changed
        os.utime(path, (age, age))
        return path

    def table(self, name, text, kind="texthash"):
        path = self.write(name, text)
        if kind in ("hash", "btree"):
            (self.directory / "main.cf").exists() or self.write("main.cf", "")
            subprocess.run([find("postmap"), "-c", self.directory, f"{kind}:{path}"], check=True)
        return f"{kind}:{path}"

    def configure(self, **settings):
        usual = {
            "compatibility_level": "3.6",
            "myhostname": "mx.home.test",
            "mydestination": "mx.home.test, localhost",
            "mynetworks": "",
            "recipient_delimiter": "+",
            "alias_maps": "",
            "virtual_mailbox_domains": "home.test, shop.test",
            "virtual_mailbox_maps": self.table("users", USERS),
            "virtual_alias_maps": self.table("virtual", ALIASES),
        }
        self.write("main.cf", "".join(f"{k} = {v}\n" for k, v in (usual | settings).items()))

    def gateway(self, gate=None, **settings):
        """Of home.test and shop.test on the postfix route, beside Alice's domain."""
        self.configure(**settings)
        return self._make_gateway(
            gateway={"domains": ["mail.test", "home.test", "shop.test"]},
            domain={it: {"route": "postfix"} for it in ("home.test", "shop.test")},
            paths={"postfix": str(self.directory)},
            gate=gate or {},
        )
