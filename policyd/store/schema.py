"""Creating the database and bringing it up to date, with the migrations in sql/."""

from importlib import resources
from pathlib import Path

from sqlalchemy import inspect, text

from policyd.store.database import Database, Tx
from tollkit.files import PRIVATE
from tollkit.problems import Problem

MIGRATIONS = Path(str(resources.files("mailtoll_sql")))


def create(database: Database) -> None:
    database.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not database.path.exists():
        database.path.touch(PRIVATE)
    _upgrade(database)


def bring_up_to_date(database: Database) -> None:
    version = None
    if database.path.exists():
        with database.read() as tx:
            version = _version(tx)
    if version is None:
        raise Problem(f"{database.path} is missing or empty; restore it, or run `mailtoll init`")
    known = sorted(path.name.partition("_")[0] for path in MIGRATIONS.glob("versions/[0-9]*.py"))
    if version not in known:
        raise Problem(f"{database.path} has schema {version}, from a newer mailtoll; upgrade")
    if version != known[-1]:
        _upgrade(database)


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
