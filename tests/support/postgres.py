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
from tests.support.sandbox import children, started
from tests.support.servers import free_endpoint, short_directory
from tollkit.endpoints import is_answering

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
    def database(self, options=""):
        name = f"toll{next(_numbers)}"
        self.execute(f"CREATE DATABASE {name} {options}")
        yield f"postgresql://toll@{self.endpoint}/{name}"
        self.execute(f"DROP DATABASE {name} WITH (FORCE)")

    @contextmanager
    def pgbouncer(self, sessions):
        """In transaction mode, with so many sessions for each database. Yields its endpoint."""
        endpoint = free_endpoint()
        with short_directory() as home:
            (home / "users").write_text('"toll" ""\n')
            (home / "pgbouncer.ini").write_text(
                f"[databases]\n* = host={self.endpoint.host} port={self.endpoint.port}\n"
                f"[pgbouncer]\nlisten_addr = {endpoint.host}\nlisten_port = {endpoint.port}\n"
                f"unix_socket_dir =\nauth_type = trust\nauth_file = {home}/users\n"
                f"pool_mode = transaction\ndefault_pool_size = {sessions}\n"
                "server_round_robin = 1\n"
            )
            program = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
            with started(*_AS_USER, program, home / "pgbouncer.ini", log=home / "log"):
                wait_for("PgBouncer", lambda: is_answering(endpoint))
                yield endpoint


def sql(url, statement):
    """As another application would. Returns the rows, if there are any."""
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None
