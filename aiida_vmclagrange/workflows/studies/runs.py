"""This module has the base of the studies whose children are runs of `vmclagrange.forces`."""

from functools import cached_property
from typing import Any

from aiida import orm

from aiida_vmclagrange.data.records import ForcesData
from aiida_vmclagrange.runtime.lean import LeanWorkChain
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs import controls
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.readout.provenance import run_of
from aiida_vmclagrange.workflows.studies.warm_start import WarmStarts, has_jastrow


def scf_inputs(run: Any, link_label: str) -> Inputs:
    """Return the inputs of `ScfWorkChain` for the SCF of a run with these inputs."""
    system = {name: run[name] for name in ("structure", "basis", "ecp")}
    return controls.step_call(run, "scf", link_label) | system | {"code": run["scf_code"]}


class RunsWorkChain(LeanWorkChain):
    """This WorkChain returns the forces of its runs, and lets each start from the most similar one before it.

    The forces are kept as links and not in the context, so that a step costs the same in a study of any size.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.output_namespace("forces", valid_type=ForcesData, dynamic=True, help="The forces of each run.")

    def finished_runs(self) -> dict[str, Any]:
        """Return the runs whose forces have been kept so far, by their keys."""
        return {key: run_of(forces) for key, forces in sorted(self.returned("forces").items())}

    @cached_property
    def _warm_starts(self) -> WarmStarts:
        """The finished runs. They are rebuilt after a restart, since the context is saved at every step."""
        return WarmStarts(self.finished_runs().values())

    def warm_start(self, inputs: Inputs) -> Inputs:
        """Return the inputs that a run gets from the most similar finished one, if it needs a start."""
        return {} if has_jastrow(inputs) else self._warm_starts.nearest(inputs)

    def submit_run(self, key: str, inputs: Inputs) -> orm.ProcessNode:
        """Submit `vmclagrange.forces`, with the key as the label of its link."""
        return self.submit(ForcesWorkChain, **inputs, metadata={"call_link_label": key})

    def keep_forces(self, key: str, forces: ForcesData) -> None:
        """Link a run's forces as an output at once, and let later runs start from that run."""
        self._warm_starts.add(run_of(forces))
        self.return_now("forces", key, forces)

    def attach_forces(self) -> None:
        """Declare the kept forces as outputs, which AiiDA needs before the WorkChain ends."""
        self.out_many({f"forces.{key}": forces for key, forces in self.returned("forces").items()})
