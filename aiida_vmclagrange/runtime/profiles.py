"""This module makes a profile that needs no service, as `verdi presto --use-zeromq` does."""

from collections.abc import Mapping

from aiida.manage.configuration import create_profile, get_config
from aiida.plugins import BrokerFactory


def create_default_profile(name: str, options: Mapping[str, int]) -> None:
    """Make a profile on SQLite and the embedded broker, with these AiiDA `options`, as the default one."""
    config = get_config(create=True)
    create_profile(
        config,
        name=name,
        email="aiida@localhost",
        storage_backend="core.sqlite_dos",
        storage_config={},
        broker_backend="core.zeromq",
        broker_config=BrokerFactory("core.zeromq").get_default_config(),
    )
    for option, value in options.items():
        config.set_option(option, value, scope=name)
    config.set_default_profile(name)
    config.store()
