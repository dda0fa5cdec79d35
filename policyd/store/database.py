"""Connections and transactions. A write is on disk when its `with` block ends."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import (
    Connection,
    CursorResult,
    Executable,
    Insert,
    Table,
    exc,
    insert,
    update,
)

from policyd.store import counters
from policyd.store.backend import Alarms, Backend, Bell, Mode
from policyd.store.groups import Groups
from tollkit.daemon import Clock
from tollkit.headers import one_line
from tollkit.problems import Problem

T = TypeVar("T")
P = ParamSpec("P")


class DatabaseError(Problem):
    """The database cannot be used just now. Nothing was changed."""


class Tx:
    """One transaction, with one reading of the clock."""

    def __init__(self, connection: Connection, now: int, *, may_wait: bool = True) -> None:
        self.connection = connection
        self.may_wait = may_wait  # for DNS, or for another program
        self.dialect = connection.dialect
        self.driver: Any = connection.connection.dbapi_connection
        self.now = now
        self.bells: set[Bell] = set()
        self.counts: Counter[counters.Key] = Counter()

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

    def count(self, metric: str, *labels: str) -> None:
        self.counts[metric, " ".join(labels)] += 1

    def ring(self, bell: Bell) -> None:
        """Wake that process once this transaction has committed."""
        self.bells.add(bell)


class Database:
    def __init__(self, backend: Backend, clock: Clock = time.time) -> None:
        self.backend = backend
        self._clock = clock
        self._groups = Groups(backend)
        self._kept: Tx | None = None

    def __str__(self) -> str:
        return str(self.backend)

    def read(self) -> AbstractContextManager[Tx]:
        return self._transaction("read")

    @contextmanager
    def write(self) -> Iterator[Tx]:
        """Writers take turns from the start, so what one has read stays true until it commits."""
        with self._explaining(), self._groups.joining() as group:
            tx = Tx(group.connection, int(self._clock()))
            yield tx
            counters.add(tx, tx.counts)
            group.bells |= tx.bells

    def lease(self) -> AbstractContextManager[Tx]:
        """For taking rows from a queue, with SKIP LOCKED."""
        return self._transaction("lease") if self.backend.is_shared else self.write()

    @contextmanager
    def glance(self) -> Iterator[Tx]:
        """For reads that cost microseconds, on SQLite, from one thread.

        The connection is kept, and never waits.
        """
        if self._kept and not self.backend.is_current(self._kept.connection):
            self._kept.connection.close()
            self._kept = None
        if self._kept is None:
            self._kept = Tx(self.backend.engine.connect(), 0, may_wait=False)
            self._kept.connection.detach()
            self._kept.driver.execute("PRAGMA busy_timeout = 0")
            self._kept.driver.execute("PRAGMA cache_size = -4000")  # in KiB
        self._kept.now = int(self._clock())
        self._kept.driver.execute("BEGIN")
        try:
            yield self._kept
        finally:
            self._kept.driver.rollback()

    async def reading(
        self, work: Callable[Concatenate[Tx, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `work` in a transaction of its own, off the reactor's thread."""
        return await _in_thread(self.read, lambda tx: work(tx, *args, **kwargs))

    async def writing(
        self, work: Callable[Concatenate[Tx, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        return await _in_thread(self.write, lambda tx: work(tx, *args, **kwargs))

    async def leasing(self, work: Callable[[Tx], T]) -> T:
        return await _in_thread(self.lease, work)

    @contextmanager
    def listening(self, bell: Bell) -> Iterator[Alarms]:
        alarms = Alarms()
        with self.backend.listening(bell, alarms.ring):
            yield alarms

    def clear(self) -> None:
        """Make way for a backup."""
        with self._explaining():
            self.backend.clear()

    def close(self) -> None:
        if self._kept:
            self._kept.connection.close()
            self._kept = None
        self.backend.engine.dispose()

    @contextmanager
    def _transaction(self, mode: Mode) -> Iterator[Tx]:
        with self._explaining(), self.backend.engine.connect() as connection:
            self.backend.begin(connection, mode)
            tx = Tx(connection, int(self._clock()))
            yield tx
            counters.add(tx, tx.counts)
            self.backend.commit(connection, tx.bells)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        driver = self.backend.engine.dialect.loaded_dbapi
        try:
            yield
        except (exc.IntegrityError, driver.IntegrityError):
            raise
        except (exc.DBAPIError, exc.TimeoutError, driver.Error) as error:
            cause = "it is too busy" if isinstance(error, exc.TimeoutError) else error
            cause = one_line(str(getattr(error, "orig", cause)))
            raise DatabaseError(f"the database {self} failed: {cause}") from error


async def _in_thread(begin: Callable[[], AbstractContextManager[Tx]], work: Callable[[Tx], T]) -> T:
    def run() -> T:
        with begin() as tx:
            return work(tx)

    return await asyncio.to_thread(run)
