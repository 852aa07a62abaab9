"""The AiiDA profile: the user's, or a new one that needs no service."""

from collections.abc import Callable

from aiida.common import ProfileConfigurationError
from aiida.manage.configuration import create_profile, get_config, load_profile
from aiida.plugins import BrokerFactory

from aiida_vmclagrange.errors import InputError

_NAME = "vmclagrange"
_NO_PROFILE = "There is no AiiDA profile yet: `aiida-vmclagrange run` or `setup` makes one."
_OPTIONS = {
    "runner.poll.interval": 5,
    "daemon.timeout": 30,
    "daemon.worker_process_slots": 4000,
    # The waits double, so a job outlasts about six hours without its computer before it is paused.
    "transport.task_maximum_attempts": 11,
    "warnings.development_version": False,
}


def open_profile(
    name: str | None, announce: Callable[[str], None] | None = None, missing: str = _NO_PROFILE
) -> None:
    """Load a profile. If `announce` is given and there is none at all, make one and say so."""
    config = get_config(create=True)
    if not config.profile_names and name is None:
        if announce is None:
            raise InputError(missing)
        broker = BrokerFactory("core.zeromq")
        create_profile(
            config,
            name=_NAME,
            email="aiida@localhost",
            storage_backend="core.sqlite_dos",
            storage_config={},
            broker_backend="core.zeromq",
            broker_config=broker.get_default_config(),
        )
        for option, value in _OPTIONS.items():
            config.set_option(option, value, scope=_NAME)
        config.set_default_profile(_NAME)
        config.store()
        announce(
            f"Made the AiiDA profile '{_NAME}' in {config.dirpath}, with localhost and the embedded codes."
        )
    name = name or config.default_profile_name
    if name is None:
        raise InputError(
            f"No AiiDA profile is the default: give --profile, one of {', '.join(config.profile_names)}."
        )
    try:
        load_profile(name, allow_switch=True)
    except ProfileConfigurationError:
        raise InputError(f"There is no AiiDA profile '{name}'.") from None
