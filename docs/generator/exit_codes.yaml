# What each exit code means. The numbers come from the processes' specs.
vmclagrange.forces:
  ERROR_SCF_FAILED: The SCF failed. The message has the job's cause, as it has for the next three.
  ERROR_OPTIMIZE_FAILED: The optimisation failed.
  ERROR_SAMPLE_FAILED: The sampling failed. The blocks that were finished are kept.
  ERROR_RESPONSE_FAILED: The response failed.
  ERROR_DMC_FAILED: The DMC failed. The result of VMC is in the outputs `vmc`, and finished blocks are kept.
  ERROR_TARGET_MISSED: The error bars are still above their target after `max_rounds`.
  ERROR_BUDGET_SPENT: The budget was spent before the error bars met their target.
vmclagrange.biased:
  ERROR_FILE_REFUSED: The TREXIO file cannot be read, or the engine cannot sample it.
  ERROR_OPTIMIZE_FAILED: The optimisation failed, or spent the budget.
  ERROR_SAMPLE_FAILED: The sampling failed. The blocks that were finished are kept.
  ERROR_TARGET_MISSED: The error bars are still above their target after `max_rounds`, or with the budget spent.
vmclagrange.compare:
  ERROR_REFERENCE_FAILED: A reference method failed.
vmclagrange.estimate:
  ERROR_SAMPLE_FAILED: Most VMC steps of a round failed. The message has the cause.
  ERROR_RESPONSE_FAILED: The response failed. The message has the cause.
  ERROR_DMC_FAILED: Most DMC steps of a round failed. The message has the cause.
  ERROR_POPULATIONS_LOST: Most DMC steps of a round lost their populations, even larger ones. The run then halves the time step, at most twice.
  ERROR_TARGET_MISSED: The error bars are still above their target after `max_rounds`.
  ERROR_BUDGET_SPENT: The budget was spent before the error bars met their target.
vmclagrange.finite_difference:
  ERROR_SOME_FAILED: Some of the displaced SCF runs failed. The message names the first.
  ERROR_STEP_FAILED: The run gave no forces, or the finite differences could not be formed.
vmclagrange.full_optimization:
  ERROR_BUDGET_SPENT: The budget was spent before the orbitals converged.
  ERROR_NOT_CONVERGED: B was still above its noise after the last cycle. A step that fails passes on its own code.
vmclagrange.label:
  ERROR_SOME_FAILED: Some frames failed or missed their target. The others are in the outputs.
vmclagrange.parameter_study:
  ERROR_SOME_FAILED: Some runs failed or missed their target. The message names the first.
  ERROR_REFERENCE_FAILED: The reference method failed.
vmclagrange.reference:
  ERROR_SOME_FAILED: Some jobs failed. The message names the first.
vmclagrange.correlated_scan:
  ERROR_SOME_FAILED: Some SCFs or points failed, or missed their target, so there is no fit.
  ERROR_OPTIMIZE_FAILED: The optimisation of the Jastrow factor failed. The message has the cause.
vmclagrange.scan:
  ERROR_SOME_FAILED: Some points failed or missed their target, so there is no fit.
vmclagrange.relax:
  ERROR_STEP_FAILED: A run or a DFT Hessian failed. The outputs have the last structure, if a step was taken.
  ERROR_FALLS_APART: The molecule falls apart. No structure is returned.
  ERROR_NOT_CONVERGED: The forces had not vanished after `max_steps`. The outputs have the last structure.
  ERROR_BUDGET_SPENT: The budget was spent first. The outputs have the last structure, if a step was taken.
vmclagrange.vibrations:
  ERROR_SOME_FAILED: Some runs failed. If each has forces, there is a result with larger error bars.
  ERROR_STEP_FAILED: The DFT Hessian failed.
  ERROR_LINEAR_BUT_BENT: The molecule is linear, and the structure is bent by more than noise. There is no result, since it would lack a mode.
  ERROR_BUDGET_SPENT: The budget was spent first. If each run has forces, there is a result with larger error bars.
steps:
  ERROR_SUB_PROCESS_EXCEPTED: A job raised an exception.
  ERROR_SUB_PROCESS_KILLED: The last job was killed through AiiDA.
  ERROR_MAXIMUM_ITERATIONS_EXCEEDED: The step has run as many jobs as it may.
  ERROR_UNHANDLED_FAILURE: A job failed in a way for which the step has no remedy.
  ERROR_BUDGET_SPENT: The budget was spent before the step had finished.
jobs:
  ERROR_NO_RETRIEVED_FOLDER: AiiDA retrieved no files. This is 200 in a CP2K job, and 100 in any other.
  ERROR_SCHEDULER_OUT_OF_MEMORY: The job ran out of memory.
  ERROR_SCHEDULER_OUT_OF_WALLTIME: The job ran out of walltime.
  ERROR_SCHEDULER_INVALID_ACCOUNT: The scheduler does not know the account.
  ERROR_SCHEDULER_NODE_FAILURE: The job's node was lost.
  STOPPED_BY_MONITOR: An AiiDA monitor stopped the job.
  ERROR_STASHING_FAILED: AiiDA could not stash the job's files.
  ERROR_PROGRAM_FAILED: The program stopped with an error of its own.
  ERROR_PROGRAM_UNSUITABLE: This build cannot do the job. It is too old, lacks a library, or is another release of this package.
  ERROR_SUBMISSION_REFUSED: The scheduler refused the job, as for an unknown queue. The message has its words.
  ERROR_OUTPUT_INCONSISTENT: The output fails a consistency check.
  ERROR_OUTPUT_CUT_SHORT: The output is missing or cut short.
  ERROR_NOT_FINITE: The output holds a NaN or an infinity.
  ERROR_JOB_KILLED: The job was killed from outside.
  ERROR_FOLDER_PURGED: The job's remote folder is gone.
  ERROR_SCF_NOT_CONVERGED: The SCF did not converge.
  ERROR_NO_GAP: The crystal has no gap at the Gamma point.
  ERROR_RESPONSE_NOT_CONVERGED: The Z-vector solve did not converge.
  ERROR_OPTIMIZATION_NOT_CONVERGED: The Jastrow factor did not converge in the job's iterations.
  ERROR_OPTIMIZATION_DIVERGED: The optimisation of the Jastrow factor diverged.
  ERROR_POPULATION_UNSTABLE: A population of DMC exploded or died.
any:
  ERROR_RELEASE_CHANGED: Another release was installed while this WorkChain was under way. `refine`, or the same study again, goes on from its finished jobs.
  ERROR_UNSPECIFIED: AiiDA's code for a failure with no named cause.
  ERROR_LEGACY_FAILURE: AiiDA's code for a failure in a node from its early releases.
  ERROR_INVALID_OUTPUT: The process returned an output that its spec does not allow.
  ERROR_MISSING_OUTPUT: The process ended without a required output.
