"""The daemon's SQLite file. A write is on disk when its `with` block ends."""

import asyncio
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from tollkit.files import PRIVATE
from tollkit.problems import Problem

MIGRATIONS = sorted((Path(__file__).parent / "schema").glob("*.sql"))

T = TypeVar("T")


class Index:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        if not path.exists():
            path.touch(PRIVATE)
        with self._explaining():
            self._connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._connection.row_factory = sqlite3.Row
            # SQLite's own lower() knows only ASCII.
            self._connection.create_function("casefold", 1, str.casefold, deterministic=True)
            self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
            self._migrate()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explaining(), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """In a transaction of its own, off the reactor's thread."""

        def transact() -> T:
            with self.transaction() as db:
                return work(db)

        return await asyncio.to_thread(transact)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _migrate(self) -> None:
        [version] = self._connection.execute("PRAGMA user_version").fetchone()
        if version > len(MIGRATIONS):
            raise Problem(f"{self._path} has schema {version}, from a newer mailtoll; upgrade")
        for number, script in enumerate(MIGRATIONS[version:], start=version + 1):
            self._connection.executescript(
                f"BEGIN; {script.read_text()}; PRAGMA user_version = {number}; COMMIT"
            )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise Problem(f"the index {self._path} failed: {error}") from error
