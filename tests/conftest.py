import gc
import os
import sqlite3

import pytest
from sqlalchemy import Pool, event

# The workers of the suite fill the cores, and threads on top of that only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest_plugins = ["aiida.tools.pytest_fixtures"]


def pytest_configure():
    from tests.quick_queries import reuse_aliases  # This imports NumPy, which has to see the threads above.

    reuse_aliases()
    # A worker holds millions of objects, and the collector would go through them again and again.
    gc.set_threshold(100_000)


def pytest_collection_modifyitems(config, items):
    """Start with the folders of long tests, so that no worker ends on one while the others idle."""
    first = "system", "workflows", "cli", "runtime", "live", "upgrade", "engines"

    def rank(item):
        folder = item.path.relative_to(config.rootpath / "tests").parts[0]
        return first.index(folder) if folder in first else len(first)

    items.sort(key=rank)


@event.listens_for(Pool, "connect")
def skip_syncs(connection, _):
    """Spare a test's profile the wait for the disk, which a run would have after each of 700 commits."""
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA synchronous = OFF")


@pytest.hookimpl(wrapper=True)
def pytest_xdist_auto_num_workers():
    """Start one worker more than there are cores, since a run often waits for its jobs."""
    return (yield) + 1


@pytest.fixture
def cli(tmp_path):
    """Give a shell that starts a process for each command, and has no AiiDA profile to begin with."""
    from tests.running import Shell

    with Shell(tmp_path) as shell:
        yield shell


@pytest.fixture
def quick_cli(aiida_profile_clean, tmp_path):
    """Give a shell that runs each command in this process, on an empty profile."""
    from tests.running import InProcessShell

    return InProcessShell(tmp_path)


@pytest.fixture
def new_nodes(aiida_profile):
    """Give a function that counts the nodes stored since the test began."""
    from aiida import orm

    before = orm.QueryBuilder().append(orm.Node).count()
    return lambda: orm.QueryBuilder().append(orm.Node).count() - before
