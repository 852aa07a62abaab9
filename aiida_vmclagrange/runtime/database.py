"""The database under a profile: waiting for its locks, and naming its failures."""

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
    """From now on this process waits for whoever has locked the profile's database."""
    storage: Any = get_manager().get_profile_storage()
    session = storage.get_session()
    engine = session.get_bind()
    if engine.dialect.name == "sqlite" and not event.contains(engine, "checkout", _be_patient):
        event.listen(engine, "checkout", _be_patient)
        _be_patient(session.connection().connection.dbapi_connection)


@contextmanager
def storing_many() -> Iterator[None]:
    """For code that only makes new nodes. Each commit would otherwise visit all that it has made so far."""
    storage: Any = get_manager().get_profile_storage()
    with disable_expire_on_commit(storage.get_session()):
        yield


def database_failure(error: Exception) -> str | None:
    """What the database itself said, if the error is its own."""
    return str(error.orig) if isinstance(error, OperationalError) else None
