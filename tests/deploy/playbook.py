"""Runs ansible/site.yml with an example inventory, on throwaway hosts."""

import json
import re
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path

from hosts import HERE, Host

ANSIBLE = HERE.parents[1] / "ansible"


@dataclass(frozen=True)
class Run:
    log: str

    @property
    def changes(self) -> int:
        return sum(map(int, re.findall(r" changed=(\d+) ", self.log.partition("PLAY RECAP")[2])))


@dataclass
class Playbook:
    inventory: Path
    hosts: dict[str, Host]
    variables: dict[str, object]
    host_variables: dict[str, dict[str, object]] = field(default_factory=dict)

    def run(self, purpose: str, *options: str, fails: bool = False, **variables: object) -> Run:
        started = time.monotonic()
        done = subprocess.run(
            [
                *("ansible-playbook", "site.yml", "--diff", "-v", *options),
                *("--inventory", self.inventory, "--inventory", self._connections()),
                *("--extra-vars", json.dumps(self.variables | variables)),
            ],
            cwd=ANSIBLE,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        run = Run(done.stdout)
        with self.inventory.with_suffix(".log").open("a") as log:
            log.write(run.log)
        assert bool(done.returncode) == fails, run.log[-6000:]
        print(f"{purpose}: {run.changes} changed, {time.monotonic() - started:.0f} s")
        return run

    def _connections(self) -> Path:
        hosts = {
            name: {
                "ansible_host": str(host.pid),
                "ansible_user": "root",
                "ansible_ssh_executable": str(HERE / "enter"),
                "ansible_ssh_transfer_method": "piped",
                **self.host_variables.get(name, {}),
            }
            for name, host in self.hosts.items()
        }
        file = self.inventory.with_name("connections.json")
        file.write_text(json.dumps({"all": {"hosts": hosts}}))
        return file
