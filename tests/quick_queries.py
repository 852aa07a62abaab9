"""Make AiiDA's queries cheaper in the tests' own process, without changing any of them.

AiiDA makes new SQLAlchemy aliases of its tables for each query, and setting those up is a quarter of its
work in a run. An alias only has to differ from the others in its query, so the next query can use it again.
"""

from collections import Counter
from functools import cache

from aiida.storage.psql_dos.orm.querybuilder import joiner, main
from sqlalchemy.orm import aliased

_in_this_query = Counter()


@cache
def _alias(table, number):
    return aliased(table)


def _next_alias(table, **options):
    if options or not isinstance(table, type):
        return aliased(table, **options)
    _in_this_query[table] += 1
    return _alias(table, _in_this_query[table])


def reuse_aliases():
    build = main.SqlaQueryBuilder._build

    def build_afresh(self, data):
        _in_this_query.clear()
        return build(self, data)

    main.SqlaQueryBuilder._build = build_afresh
    main.aliased = joiner.aliased = _next_alias
