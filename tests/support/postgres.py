"""A PostgreSQL cluster of the tests' own."""

import itertools
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

from policyd.sandbox.client import wait_for
from tests.support.sandbox import children
from tests.support.servers import free_endpoint, short_directory

# PostgreSQL will not run as root. Popen's user= would fork, which corrupts gRPC calls under way.
_AS_NOBODY = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
_AS_USER = _AS_NOBODY if os.geteuid() == 0 else []
_numbers = itertools.count()


class Cluster:
    def __init__(self, home):
        self.home, self.endpoint = home, free_endpoint()
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent
        if _AS_USER:
            shutil.chown(home, "nobody", "nogroup")
        options = ["--auth=trust", "--username=toll", "--no-sync", "--encoding=UTF8", "--locale=C"]
        subprocess.run(
            [*_AS_USER, self.programs / "initdb", home / "data", *options],
            check=True,
            capture_output=True,
            cwd=home,
        )

    @classmethod
    @contextmanager
    def running(cls):
        with short_directory() as home:
            cluster = cls(home)
            cluster.start()
            try:
                yield cluster
            finally:
                cluster.stop()

    def start(self):
        def is_up():
            if self.process is None or self.process.poll() is not None:
                where = ["-k", self.home, "-h", self.endpoint.host, "-p", str(self.endpoint.port)]
                self.process = subprocess.Popen(
                    [*_AS_USER, self.programs / "postgres", "-D", "data", "-N", "200", *where],
                    stderr=subprocess.DEVNULL,
                    cwd=self.home,
                    start_new_session=True,
                )
            with suppress(psycopg.OperationalError):
                return self.execute("SELECT 1")

        self.process = None
        wait_for("PostgreSQL", is_up)

    def stop(self, how=signal.SIGQUIT):
        self.process.send_signal(how)
        self.process.wait()

    def kill(self):
        self.process.send_signal(signal.SIGSTOP)  # so that it starts no more children
        for pid in children(self.process.pid):
            os.kill(pid, signal.SIGKILL)
        self.stop(signal.SIGKILL)

    def execute(self, statement):
        with psycopg.connect(
            f"postgresql://toll@{self.endpoint}/postgres", autocommit=True
        ) as connection:
            return connection.execute(statement).statusmessage

    @contextmanager
    def database(self):
        name = f"toll{next(_numbers)}"
        self.execute(f"CREATE DATABASE {name}")
        yield f"postgresql://toll@{self.endpoint}/{name}"
        self.execute(f"DROP DATABASE {name} WITH (FORCE)")
