"""This module loads the user's AiiDA profile, or makes a new one that needs no services."""

from collections.abc import Callable

from aiida import load_profile
from aiida.common import ProfileConfigurationError
from aiida.manage import get_manager

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime.profiles import create_default_profile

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
    """Load an AiiDA profile.

    Args:
        name: The name of the profile, or None for the default one.
        announce: A function that prints a message. If it is given and AiiDA has no profile, one is made.
        missing: The message of the `InputError` that is raised if there is no profile and none is made.
    """
    config = get_manager().get_config(create=True)
    if not config.profile_names and name is None:
        if announce is None:
            raise InputError(missing)
        create_default_profile(_NAME, _OPTIONS)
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
