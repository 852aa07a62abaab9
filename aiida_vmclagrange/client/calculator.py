"""This module offers unbiased VMC or DMC forces and stress as an ASE calculator."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

from aiida import orm
from aiida.manage import get_manager
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties

from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.client.profile import open_profile
from aiida_vmclagrange.formats.geometry.electrons import electronic_state
from aiida_vmclagrange.formats.results.datasets import in_ase_units
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.inputs.builders import forces_inputs
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import Request, checked_run
from aiida_vmclagrange.workflows.readout import summaries
from aiida_vmclagrange.workflows.readout.provenance import cause_of
from aiida_vmclagrange.workflows.studies import fingerprints
from aiida_vmclagrange.workflows.studies.frames import interrupted_work
from aiida_vmclagrange.workflows.studies.warm_start import WarmStarts


class UnbiasedVMC(Calculator):
    """This ASE calculator computes each geometry in one run of `vmclagrange.forces`.

    A run's Jastrow factor starts from that of the nearest earlier geometry. The arguments are `profile` and
    those of `ForcesWorkChain.get_builder_from_protocol`, which are in atomic units. The results are in ASE's
    units. `results` also holds the error bars, the covariance, a crystal's `pressure`, and the run's `uuid`.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]  # type: ignore[misc]
    discard_results_on_any_change = True

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        self._warm_starts = WarmStarts()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Return what has changed since the last run, including a charge or spin in `atoms.info`."""
        changed = self.atoms is not None and electronic_state(self.atoms) != electronic_state(atoms)
        return super().check_state(atoms, tol) + ["info"] * changed

    def _request(self) -> Request:
        options = dict(self.parameters)
        if (profile := options.pop("profile", None)) or get_manager().get_profile() is None:
            open_profile(profile, print)
        return Request.parse(options.pop("protocol", "fast"), **options)

    def _require_stress(self, atoms: Atoms) -> None:
        """Refuse a stress that cannot be computed. ASE would find it missing only after a whole run."""
        if not atoms.pbc.any():
            raise PropertyNotImplementedError("A molecule has no stress.")
        if not self._request().gives_stress():
            raise PropertyNotImplementedError("CP2K and TurboRVB give only the pressure: see `results`.")

    def _inputs(self, atoms: Atoms) -> Inputs:
        request = self._request()
        inputs = forces_inputs(checked_run(request.for_frame(atoms), atoms))
        if (seed := request.seed) is not None:
            # One seed for all geometries would give them nearly the same noise, which never averages out.
            inputs["seed"] = orm.Int(derive_seed(seed, fingerprints.of_structure(inputs["structure"])))
        return inputs

    def calculate_properties(self, atoms: Atoms, properties: Sequence[str]) -> Properties:
        """Return the properties for ASE's `get_properties`, from one run at most.

        ASE's own method would repeat a finished run, and would refuse an unknown property only after it.
        """
        if unknown := [name for name in properties if name not in self.implemented_properties]:
            raise PropertyNotImplementedError(f"This calculator does not compute the {unknown[0]}.")
        # The stress goes first, since it may be refused.
        for name in sorted(properties, key=lambda name: name != "stress"):
            self.get_property(name, atoms)
        return self.export_properties()

    def export_properties(self) -> Properties:
        """Return the results that ASE has names for. The error bars stay in `results`."""
        return Properties(
            {name: self.results[name] for name in self.implemented_properties if name in self.results}
        )

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Sequence[str] = all_changes
    ) -> None:
        """Run the WorkChain on the atoms and fill `results`. Raise `CalculationFailed` if the run fails."""
        if "stress" in (properties or ()):
            self._require_stress(self.atoms if atoms is None else atoms)
        super().calculate(atoms, properties, system_changes)
        self.results = {}
        inputs = self._inputs(self.atoms)
        mark = fingerprints.of_run(inputs, "calculator")
        inputs |= self._warm_starts.nearest(inputs) | interrupted_work(mark)
        run: Any = run_here(
            filled(ForcesWorkChain, inputs), created=lambda node: fingerprints.mark(node, mark)
        )
        if not run.is_finished_ok:
            raise CalculationFailed(cause_of(run))
        self._warm_starts.add(run)
        for text in summaries.warnings_of(run):
            warnings.warn(text, stacklevel=2)
        labels = in_ase_units(run.outputs.forces.get_model())
        self.results = labels | {"free_energy": labels["energy"], "uuid": run.uuid}
