"""This module ends a job at once if its scheduler refuses it, with the scheduler's words.

AiiDA takes a refusal for a fault of the connection. It would try again for hours, and then pause the job.
"""

from typing import Any

from aiida.common.datastructures import CalcJobState
from aiida.engine import ExitCode
from aiida.engine.daemon.execmanager import submit_calculation
from aiida.engine.processes.calcjobs.tasks import Waiting, task_submit_job
from plumpy import ProcessState
from plumpy.futures import CancelledError
from plumpy.process_states import Interruption

from aiida_vmclagrange.errors import SubmissionRefused
from aiida_vmclagrange.jobs.refusals import is_final, message_of
from aiida_vmclagrange.runtime.caching import RELEASE_NUMBER
from aiida_vmclagrange.runtime.salvage import SalvagedCalcJob


class _Listener:
    """A transport that remembers what its last command gave, which a scheduler plugin keeps to itself."""

    def __init__(self, transport: Any) -> None:
        self._transport, self.status, self.words = transport, 0, ""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def exec_command_wait(self, *arguments: Any, **keywords: Any) -> tuple[int, str, str]:
        status, stdout, stderr = self._transport.exec_command_wait(*arguments, **keywords)
        self.status, self.words = status, message_of(stdout, stderr)
        return status, stdout, stderr


async def _submit_once(node: Any, transports: Any, cancellable: Any) -> str | ExitCode | None:
    """Submit the job, and return its identifier, or its refusal, or None for a failure that may pass."""
    listener, result = None, None
    try:
        async with transports.request_transport(node.get_authinfo()) as request:
            listener = _Listener(await cancellable.with_interrupt(request))
            result = submit_calculation(node, listener)  # type: ignore[arg-type]
    except (CancelledError, Interruption):
        raise
    except Exception:
        node.logger.info("The first submission failed.", exc_info=True)
    if isinstance(result, str):
        node.set_state(CalcJobState.WITHSCHEDULER)
        return result
    if listener is None or not listener.status:
        return result
    if result is None and not is_final(listener.status, listener.words):
        node.logger.report(f"The scheduler does not take the job yet: {listener.words}.")
        return None
    # SLURM's plugin has a code of its own for a wrong account.
    status = SubmissionRefused.status if result is None else result.status
    return ExitCode(status, f"{SubmissionRefused.summary}: {listener.words}.", invalidates_cache=True)


class RefusableWaiting(Waiting):
    """The waiting state of a job, which tries the submission once itself before AiiDA's retries begin."""

    async def _launch_task(self, coro: Any, *args: Any, **kwargs: Any) -> Any:
        if coro is task_submit_job and (result := await super()._launch_task(_submit_once, *args, **kwargs)):
            return result
        return await super()._launch_task(coro, *args, **kwargs)


class RefusableCalcJob(SalvagedCalcJob):
    """The base of all jobs here. It ends if it is refused, and is cached only within one release."""

    CACHE_VERSION = RELEASE_NUMBER

    @classmethod
    def get_state_classes(cls) -> Any:
        return super().get_state_classes() | {ProcessState.WAITING: RefusableWaiting}
