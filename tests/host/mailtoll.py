"""mailtoll as its admin meets it: commands, one file of settings, and a service to start."""

import json
from contextlib import ExitStack, suppress

from policyd.sandbox.client import http, wait_for

CONFIG = "/etc/mailtoll/mailtoll.toml"
LOG = "/var/log/mailtoll.log"
USER = "mailtoll"
SWARM = {"bootstrap": ["127.0.0.1:49000"], "host": "127.0.0.1"}


class Mailtoll:
    def __init__(self, machine, postfix):
        self._machine, self._postfix = machine, postfix
        self._service, self.is_running = ExitStack(), False

    def run(self, *arguments):
        return self._machine.run("mailtoll", *arguments)

    def install(self, host, database_url=None):
        machine = self._machine
        if machine.attempt("id", USER).returncode:
            machine.run("useradd", "--system", "--user-group", USER)
        domains = [f"--domain={it}" for it in host.gated.split()]
        options = ["--route=postfix", "--observe", "--public-url=http://127.0.0.1:8025"]
        self.run("init", *domains, *options, "--hostname=mx.home.test")
        machine.run("cp", "-r", "/run/world/lnd", "/etc/mailtoll")
        machine.run("chown", "-R", USER, "/etc/mailtoll/lnd")
        self.configure(gate=host.gate, swarm=SWARM, **host.settings)
        if database_url:
            self.configure(database={"url": database_url})
            self.run("init")

    def configure(self, **sections):
        self._machine.configure(CONFIG, **sections)

    def wire(self, option):
        with self._postfix.reloading():
            self.run("postfix-config", option)

    def start(self):
        serving = self._machine.running("mailtoll", "serve", log=LOG, user=USER)
        process = self._service.enter_context(serving)
        wait_for("mailtoll to start", lambda: process.poll() is not None or self._is_ready(), 0.2)
        assert process.poll() is None, self._machine.file(LOG).read_text()
        self.is_running = True

    def stop(self):
        self._service.close()
        self.is_running = False

    def findings(self):
        """The doctor's, about Postfix and its tables."""
        done = self._machine.attempt("mailtoll", "doctor", "postfix", "tables", "--json")
        assert done.stdout, done.stderr.decode()
        return json.loads(done.stdout)

    def held_senders(self):
        return {it["from"] for it in json.loads(self.run("holds", "list", "--json"))}

    def is_idle(self):
        lines = self._get("metrics").body.decode().splitlines()
        levels = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return not any(float(levels[f"mailtoll_{it}"]) for it in ("outbox_depth", "letters_queued"))

    def _is_ready(self):
        with suppress(OSError):
            return self._get("readyz").status == 200

    def _get(self, page):
        return self._machine.call(http, "GET", f"http://127.0.0.1:9425/{page}")
