"""Creating the database and bringing it up to date, with the migrations in sql/."""

from importlib import resources
from pathlib import Path

from sqlalchemy import inspect, text

from policyd.store.database import Database, Tx
from tollkit.problems import Problem

MIGRATIONS = Path(str(resources.files("mailtoll_sql")))

_KNOWN = sorted(path.name.partition("_")[0] for path in MIGRATIONS.glob("versions/[0-9]*.py"))


def create(database: Database) -> None:
    database.backend.create()
    with database.read() as tx:
        _refuse_if_newer(database, _version(tx))
    _upgrade(database)


def bring_up_to_date(database: Database) -> None:
    if not check(database):
        _upgrade(database)


def check(database: Database) -> bool:
    """Whether it is up to date. Raises Problem if it cannot be used at all."""
    version = None
    if database.backend.exists():
        with database.read() as tx:
            version = _version(tx)
    if version is None:
        raise Problem(f"{database} is missing or empty; restore it, or run `mailtoll init`")
    _refuse_if_newer(database, version)
    return version == _KNOWN[-1]


def _refuse_if_newer(database: Database, version: str | None) -> None:
    if version and version not in _KNOWN:
        raise Problem(f"{database} has schema {version}, from a newer mailtoll; upgrade this one")


def _version(tx: Tx) -> str | None:
    if not inspect(tx.connection).has_table("alembic_version"):
        return None
    version: str | None = tx.scalar(text("SELECT version_num FROM alembic_version"))
    return version


def _upgrade(database: Database) -> None:
    """In one transaction, so processes that start together neither race nor see half of it."""
    # Imported here, because most starts have nothing to migrate and Alembic is heavy.
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    with database.write() as tx:
        config.attributes["connection"] = tx.connection
        command.upgrade(config, "head")
