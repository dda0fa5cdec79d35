"""The users that the sandbox's Postfix has of its own, at each domain on the postfix route."""

import pwd
import shutil

from policyd.config import Config
from policyd.sandbox.configure import PIPE_USER
from policyd.sandbox.layout import Layout, maildirs
from policyd.sandbox.postfix import UNGATED_DOMAIN

USERS = ("ann", "ben")
ALIASES = {"sales": ("ann",), "team": ("ann", "ben"), "postmaster": ("ben",), "abuse": ("ben",)}

MASTER_CF = "virtual   unix  -  n  n  -      -  virtual\n"


def main_cf(layout: Layout, config: Config) -> str:
    """Also makes the directory of their Maildirs."""
    domains = [it for it in config.postfix_domains if it != UNGATED_DOMAIN]
    if not domains:
        return ""
    owner, base = pwd.getpwnam(PIPE_USER), maildirs(layout.directory)
    base.mkdir(parents=True, exist_ok=True)
    shutil.chown(base, owner.pw_uid, owner.pw_gid)
    users = (f"{name}@{it}={name}@{it}/" for it in domains for name in USERS)
    aliases = (
        f"{{{alias}@{it} = {' '.join(f'{name}@{it}' for name in names)}}}"
        for it in domains
        for alias, names in ALIASES.items()
    )
    settings = {
        "virtual_mailbox_domains": " ".join(domains),
        "virtual_mailbox_maps": f"inline:{{ {' '.join(users)} }}",
        "virtual_alias_maps": f"inline:{{ {' '.join(aliases)} }}",
        # By way of Postfix's working directory, since the sandbox's own may be private.
        "virtual_mailbox_base": f"/proc/self/cwd/{base.name}",
        "virtual_uid_maps": f"static:{owner.pw_uid}",
        "virtual_gid_maps": f"static:{owner.pw_gid}",
    }
    return "".join(f"{name} = {value}\n" for name, value in settings.items())
