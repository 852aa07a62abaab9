import os

import pytest

# The suite runs one worker per core, and threads on top of that only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest_plugins = ["aiida.tools.pytest_fixtures"]


@pytest.fixture
def cli(tmp_path):
    """The console script in a process of its own, with no AiiDA profile to begin with."""
    from tests.running import Shell

    with Shell(tmp_path) as shell:
        yield shell


@pytest.fixture
def new_nodes(aiida_profile):
    """A function that counts the nodes stored since the test began."""
    from aiida import orm

    before = orm.QueryBuilder().append(orm.Node).count()
    return lambda: orm.QueryBuilder().append(orm.Node).count() - before
