"""This module waits for the locks of a profile's database, and names its failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aiida.manage import get_manager
from aiida.storage.psql_dos.orm.utils import disable_expire_on_commit
from sqlalchemy import event
from sqlalchemy.exc import OperationalError

# SQLite's own five seconds are less than an import or a backup takes, and AiiDA does not try again.
_LOCK_SECONDS = 300


def _be_patient(connection: Any, *_: Any) -> None:
    connection.execute(f"PRAGMA busy_timeout = {1000 * _LOCK_SECONDS}")


def outlast_locks() -> None:
    """Make this interpreter wait, from now on, for whoever has locked the profile's SQLite database."""
    storage: Any = get_manager().get_profile_storage()
    session = storage.get_session()
    engine = session.get_bind()
    if engine.dialect.name == "sqlite" and not event.contains(engine, "checkout", _be_patient):
        event.listen(engine, "checkout", _be_patient)
        _be_patient(session.connection().connection.dbapi_connection)


@contextmanager
def storing_many() -> Iterator[None]:
    """Speed up code that only stores new nodes. Each commit would otherwise visit all those before it."""
    storage: Any = get_manager().get_profile_storage()
    with disable_expire_on_commit(storage.get_session()):
        yield


def database_failure(error: Exception) -> str | None:
    """Return what the database itself has said if the error is its own, and else None."""
    return str(error.orig) if isinstance(error, OperationalError) else None
