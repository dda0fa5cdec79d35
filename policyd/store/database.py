"""Connections and transactions. A write is on disk when its `with` block ends."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import (
    Connection,
    CursorResult,
    Executable,
    Insert,
    QueuePool,
    Table,
    create_engine,
    event,
    exc,
    insert,
    update,
)

from policyd.store.bells import Bell, Bells
from tollkit.daemon import Clock
from tollkit.problems import Problem

BUSY_SECONDS = 10

T = TypeVar("T")
P = ParamSpec("P")


class DatabaseError(Problem):
    """The database cannot be used just now. Nothing was changed."""


class Tx:
    """One transaction, with one reading of the clock."""

    def __init__(self, connection: Connection, now: int) -> None:
        self.connection = connection
        self.now = now
        self.bells: set[Bell] = set()

    def execute(self, statement: Executable) -> CursorResult[Any]:
        return self.connection.execute(statement)

    def scalar(self, statement: Executable) -> Any:
        return self.connection.scalar(statement)

    def insert(self, statement: Insert) -> int:
        """The new row's id."""
        return int(self.execute(statement.returning(statement.table.c.id)).scalar_one())

    def put(self, table: Table, **values: object) -> None:
        """Insert the row, or replace the one with its primary key. Writers take turns."""
        key = {column.name: values[column.name] for column in table.primary_key}
        if not self.execute(update(table).filter_by(**key).values(values)).rowcount:
            self.execute(insert(table).values(values))

    def all(self, kind: Callable[..., T], statement: Executable) -> list[T]:
        return [kind(**row) for row in self.execute(statement).mappings()]

    def first(self, kind: Callable[..., T], statement: Executable) -> T | None:
        row = self.execute(statement).mappings().first()
        return None if row is None else kind(**row)

    def one(self, kind: Callable[..., T], statement: Executable) -> T:
        return kind(**self.execute(statement).mappings().one())

    def ring(self, bell: Bell) -> None:
        """Wake that process once this transaction has committed."""
        self.bells.add(bell)


class Database:
    def __init__(self, path: Path, bells: Bells, clock: Clock = time.time) -> None:
        self.path = path
        self.bells = bells
        self._clock = clock
        self._engine = create_engine(
            "sqlite://",
            creator=self._connect,
            poolclass=QueuePool,
            pool_size=8,
            max_overflow=-1,
            hide_parameters=True,
        )
        event.listen(self._engine, "checkout", self._check_file)

    def read(self) -> AbstractContextManager[Tx]:
        return self._transaction("BEGIN")

    def write(self) -> AbstractContextManager[Tx]:
        """Writers take turns from the start, so what one has read stays true until it commits."""
        return self._transaction("BEGIN IMMEDIATE")

    async def reading(
        self, work: Callable[Concatenate[Tx, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `work` in a transaction of its own, off the reactor's thread."""
        return await _in_thread(self.read, lambda tx: work(tx, *args, **kwargs))

    async def writing(
        self, work: Callable[Concatenate[Tx, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await _in_thread(self.write, lambda tx: work(tx, *args, **kwargs))

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Tx]:
        try:
            with self._engine.connect() as connection:
                connection.exec_driver_sql(begin)
                tx = Tx(connection, int(self._clock()))
                yield tx
                connection.commit()
        except (exc.IntegrityError, exc.ProgrammingError):
            raise
        except exc.DatabaseError as error:
            raise DatabaseError(f"the database {self.path} failed: {error.orig}") from error
        for bell in tx.bells:
            self.bells.ring(bell)

    def _connect(self) -> sqlite3.Connection:
        # mode=rw, because an empty database in place of a lost one would bounce all mail.
        connection = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode=rw",
            uri=True,
            timeout=BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")
        return connection

    def _check_file(self, connection: sqlite3.Connection, record: Any, _proxy: object) -> None:
        """Reconnect if the connection is dead, or would write to a file that is no longer there."""
        try:
            connection.total_changes  # noqa: B018
            inode = self.path.stat().st_ino
        except (OSError, sqlite3.ProgrammingError) as error:
            raise exc.DisconnectionError from error
        if record.info.setdefault("inode", inode) != inode:
            raise exc.DisconnectionError


async def _in_thread(begin: Callable[[], AbstractContextManager[Tx]], work: Callable[[Tx], T]) -> T:
    def run() -> T:
        with begin() as tx:
            return work(tx)

    return await asyncio.to_thread(run)
