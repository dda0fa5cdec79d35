"""PostgreSQL, for several hosts. Their processes wake each other with NOTIFY."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from sqlalchemy import Connection, MetaData, create_engine, make_url

from policyd.store.backend import WAIT_SECONDS, Bell, Mode
from tollkit.daemon import repeat
from tollkit.headers import one_line
from tollkit.problems import Problem

CONNECTIONS = 10  # for each process

_WRITERS_TURN = int.from_bytes(b"mailtoll")
_BEGIN: dict[Mode, str] = {
    "read": "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    "write": f"BEGIN; SELECT pg_advisory_xact_lock({_WRITERS_TURN})",
    "lease": "BEGIN",
}
_OPTIONS = {
    "connect_timeout": 5,
    # Neither a host that has vanished nor a process that has stopped may keep the turn for long.
    "tcp_user_timeout": 15_000,
    "keepalives_idle": 10,
    "application_name": "mailtoll",
}
_SESSION = f"SET lock_timeout = '{WAIT_SECONDS}s'; SET idle_in_transaction_session_timeout = '30s'"


class Postgres:
    is_shared = True

    def __init__(self, url: str, password_file: Path | None) -> None:
        self._url = url
        self._password_file = password_file
        self.engine = create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            isolation_level="AUTOCOMMIT",
            pool_size=CONNECTIONS,
            max_overflow=0,
            pool_timeout=WAIT_SECONDS,
            pool_pre_ping=True,
            hide_parameters=True,
        )

    def __str__(self) -> str:
        url = make_url(self._url)
        return url.difference_update_query(["password"]).render_as_string(hide_password=True)

    def create(self) -> None:
        """The admin creates the database itself."""

    def clear(self) -> None:
        (found := MetaData()).reflect(self.engine)
        found.drop_all(self.engine)

    def exists(self) -> bool:
        return True

    def begin(self, connection: Connection, mode: Mode) -> None:
        connection.exec_driver_sql(_BEGIN[mode])

    def is_current(self, connection: Connection) -> bool:
        return not connection.invalidated

    def commit(self, connection: Connection, bells: set[Bell]) -> None:
        for bell in bells:
            connection.exec_driver_sql(f"NOTIFY mailtoll_{bell}")
        connection.commit()

    @contextmanager
    def listening(self, bell: Bell, heard: Callable[[], None]) -> Iterator[None]:
        async def listen() -> None:
            options = await asyncio.to_thread(self._options)
            try:
                async with await psycopg.AsyncConnection.connect(
                    self._url, **options
                ) as connection:
                    await connection.execute(f"LISTEN mailtoll_{bell}".encode())
                    heard()  # for whatever rang while we were away
                    async for _ in connection.notifies():
                        heard()
            except psycopg.Error as error:
                raise Problem(one_line(str(error))) from error

        task = asyncio.create_task(repeat(f"listening to {self}", listen, every=1))
        try:
            yield
        finally:
            task.cancel()

    def _connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(self._url, **self._options())
        connection.execute(_SESSION.encode())
        return connection

    def _options(self) -> dict[str, Any]:
        file = self._password_file
        password = {"password": file.read_text().strip("\r\n")} if file else {}
        return _OPTIONS | password | {"autocommit": True}
