from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from policyd.auth.resolver import Resolver
from policyd.sandbox import nameserver
from policyd.sandbox.zone import Zone, txt
from tests.support.servers import free_endpoint, in_background
from tollkit.endpoints import Tcp


@dataclass
class LocalDns:
    """The sandbox's DNS server, and the file by which records are added to it."""

    endpoint: Tcp
    file: Path

    @classmethod
    @contextmanager
    def running(cls, file):
        endpoint = free_endpoint()
        with in_background(nameserver.serving(endpoint, Zone({}, file).answer)):
            yield cls(endpoint, file)

    def add(self, line):
        with self.file.open("a") as file:
            file.write(f"{line}\n")

    def publish(self, name, text):
        self.add(f"{name} TXT {txt(text)[1]}")

    def resolver(self):
        return Resolver([self.endpoint], deadline=20)
