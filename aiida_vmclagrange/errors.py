"""This module defines the failures that reach a user as one sentence, without a traceback."""


class InputError(ValueError):
    """The input cannot be run. The message names the cause."""


class Notice(UserWarning):
    """This is the base of the warnings about a request, which the command line prints as one sentence."""


class UnusedWork(Notice):
    """The profile has work that a study would take over if it had another setting."""


class UnusedSetting(Notice):
    """The run does not read this setting. That is no error, since one file may serve several runs."""


class StepFailure(Exception):
    """A job gave no result. Each subclass is one exit code, which is the same for every engine.

    The exception's own text is the reason. The user reads it as "<summary>: <reason>.".

    Attributes:
        status: The number of the exit code.
        label: The name of the exit code.
        summary: The start of its message.
    """

    status: int
    label: str
    summary: str


class Interruption(StepFailure):
    """The job was ended from outside. What it had finished until then is good."""


# These three have the codes that AiiDA gives when a scheduler names the cause.
class OutOfMemory(Interruption):
    """The job was ended because it used more memory than it had."""

    status, label, summary = 110, "ERROR_SCHEDULER_OUT_OF_MEMORY", "The job ran out of memory"


class OutOfTime(Interruption):
    """The job was ended at its walltime."""

    status, label, summary = 120, "ERROR_SCHEDULER_OUT_OF_WALLTIME", "The job ran out of walltime"


class NodeLost(Interruption):
    """The machine on which the job ran has failed."""

    status, label, summary = 140, "ERROR_SCHEDULER_NODE_FAILURE", "The job's node was lost"


class ProgramFailed(StepFailure):
    """The program stopped with an error of its own."""

    status, label, summary = 310, "ERROR_PROGRAM_FAILED", "The program failed"


class ProgramUnsuitable(StepFailure):
    """The installed program is of the wrong version, or lacks a feature that the job needs."""

    status, label, summary = 311, "ERROR_PROGRAM_UNSUITABLE", "This build of the program cannot do the job"


class SubmissionRefused(StepFailure):
    """The scheduler did not accept the job, so it never ran."""

    status, label, summary = 312, "ERROR_SUBMISSION_REFUSED", "The scheduler refused the job"


class OutputInconsistent(StepFailure):
    """The output is complete, but contradicts itself or the input."""

    status, label, summary = 320, "ERROR_OUTPUT_INCONSISTENT", "The output fails a consistency check"


class OutputCutShort(Interruption):
    """The output is missing or incomplete, and no other cause is known."""

    status, label, summary = 410, "ERROR_OUTPUT_CUT_SHORT", "The output is missing or cut short"


class NotFinite(StepFailure):
    """A result holds a NaN or an infinity."""

    status, label, summary = 420, "ERROR_NOT_FINITE", "The output holds a NaN or an infinity"


class JobKilled(Interruption):
    """The job was killed before it had finished."""

    status, label, summary = 430, "ERROR_JOB_KILLED", "The job was killed"


class FolderPurged(Interruption):
    """The job's remote folder was deleted before its output was retrieved."""

    status, label, summary = 440, "ERROR_FOLDER_PURGED", "The job's folder is gone"


class ScfNotConverged(StepFailure):
    """The SCF did not reach its tolerance."""

    status, label, summary = 510, "ERROR_SCF_NOT_CONVERGED", "The SCF did not converge"


class NoGap(StepFailure):
    """A crystal's gap is too small for one determinant and its response."""

    status, label, summary = 511, "ERROR_NO_GAP", "The cell has no gap at the Gamma point"


class ResponseNotConverged(StepFailure):
    """The Z-vector solve did not reach its tolerance."""

    status, label, summary = 520, "ERROR_RESPONSE_NOT_CONVERGED", "The response did not converge"


class OptimizationNotConverged(StepFailure):
    """The Jastrow factor had not settled after the last iteration."""

    status, label, summary = 530, "ERROR_OPTIMIZATION_NOT_CONVERGED", "The Jastrow factor did not converge"


class OptimizationDiverged(StepFailure):
    """The optimisation of the Jastrow factor ran away from the minimum."""

    status, label, summary = 531, "ERROR_OPTIMIZATION_DIVERGED", "The Jastrow optimisation diverged"


class PopulationUnstable(StepFailure):
    """The population of a DMC walk could not be kept stable."""

    status, label, summary = 540, "ERROR_POPULATION_UNSTABLE", "A DMC population was lost"


_KINDS = (*StepFailure.__subclasses__(), *Interruption.__subclasses__())
FAILURES = {kind.label: kind for kind in _KINDS if kind is not Interruption}


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message."""
    return str(error).strip().split("\n")[0]
