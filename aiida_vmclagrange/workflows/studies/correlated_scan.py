"""This module has the scan whose energy differences come from correlated sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, if_, while_

from aiida_vmclagrange.analysis.correlated_scan import neighbours_of
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.parameters import OptimizeParameters
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.model.seeds import derive_seed
from aiida_vmclagrange.workflows.inputs import controls, ports
from aiida_vmclagrange.workflows.inputs.checks import check_correlated_sampling
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun
from aiida_vmclagrange.workflows.readout import reports
from aiida_vmclagrange.workflows.readout.provenance import cause_of, run_of, seed_of
from aiida_vmclagrange.workflows.steps import OptimizeWorkChain, ScfWorkChain
from aiida_vmclagrange.workflows.studies.runs import scf_inputs
from aiida_vmclagrange.workflows.studies.scan import ScanWorkChain, scan_inputs

# In angstrom. In a longer step, the space-warp transformation folds over along a bond to hydrogen, and a few
# samples take all the weight.
_LONGEST_STEP = 0.2
_LARGEST_VOLUME_RATIO = 1.1


def check_scan(scan: Json, run: CheckedRun) -> None:
    """Raise `InputError` if the run's method or the spacing of the points rules out correlated sampling."""
    check_correlated_sampling(run.request.settings, run.request.engine("vmc"))
    if "projection" not in scan:
        if (ratio := np.exp(np.diff(np.log(scan["values"])).max())) > _LARGEST_VOLUME_RATIO:
            raise InputError(
                f"Neighbouring volumes differ by {ratio - 1:.0%}, and correlated sampling reaches "
                f"{_LARGEST_VOLUME_RATIO - 1:.0%}. Take more points or a shorter range."
            )
    elif (step := np.diff(scan["values"]).max() * BOHR_IN_ANGSTROM) > _LONGEST_STEP + 1e-9:
        raise InputError(
            f"The points are {step:.3g} angstrom apart, and correlated sampling reaches {_LONGEST_STEP}. "
            "Take more points or a shorter range."
        )


class CorrelatedScanWorkChain(ScanWorkChain):
    """This study is a scan in which the samples of each point also give its neighbours' energies.

    It first runs the SCF of every point. Then it optimises one Jastrow factor at the middle point, which all
    points keep.

    Context:
        orbitals: The orbitals of each point, by its key.
        scf_parameters: The parameters with which each new SCF converged, which the response repeats.
        optimize: The WorkChain that optimises the Jastrow factor.
        jastrow: The Jastrow factor of all points, or None while there is none.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.exit_code(402, "ERROR_OPTIMIZE_FAILED", message="{reason}")
        own: Any = cls
        spec.outline(
            own.setup_wavefunctions,
            while_(own.should_run_batch)(own.run_scfs, own.inspect_scf),
            own.inspect_batch,
            if_(own.should_run_optimize)(own.run_optimize, own.inspect_optimize),
            own.setup,
            while_(own.should_run_batch)(own.run_frames, own.inspect_frame),
            own.inspect_frames,
            own.results,
        )

    @classmethod
    def inputs_for(cls, scan: Json, points: Mapping[str, CheckedRun]) -> Inputs:
        check_scan(scan, next(iter(points.values())))
        return scan_inputs(scan, points, correlated=True)

    def setup_wavefunctions(self) -> None:
        """Take over the orbitals and the Jastrow factor of an earlier scan, and queue the missing SCFs."""
        frames, finished = self.inputs.get("frames", {}), self.inputs.get("finished", {})
        earlier = {key: frame.get("previous", {}) for key, frame in frames.items()}
        earlier |= {key: run_of(forces).outputs for key, forces in finished.items()}
        self.ctx.orbitals = {key: work["orbitals"] for key, work in earlier.items() if "orbitals" in work}
        self.ctx.jastrow = next((work["jastrow"] for work in earlier.values() if "jastrow" in work), None)
        self.ctx.scf_parameters = {}
        self.setup_batch(sorted(earlier.keys() - self.ctx.orbitals.keys()), self.inputs.scf_code)

    def _submit_scf(self, key: str) -> orm.ProcessNode:
        return self.submit(ScfWorkChain, **scf_inputs(self.frame_inputs(key), f"scf_{key}"))

    def run_scfs(self) -> None:
        """Submit the SCFs of as many waiting points as `max_running` allows."""
        self.submit_waiting(self._submit_scf)

    def inspect_scf(self) -> None:
        """Keep the orbitals of the oldest SCF if it has converged."""
        key, scf = self.collect_oldest()
        if scf.is_finished_ok:
            self.ctx.orbitals[key] = scf.outputs.orbitals
            self.ctx.scf_parameters[key] = scf.outputs.parameters

    def should_run_optimize(self) -> bool:
        """Return whether the scan needs a Jastrow factor and has not taken one over."""
        return self.ctx.jastrow is None and ports.settings_of(self.inputs).optimize.has_jastrow

    def run_optimize(self) -> None:
        """Optimise the Jastrow factor at the middle point."""
        middle = self.frame_order(list(self.ctx.orbitals))[0]
        settings, seed = ports.settings_of(self.inputs), self.entry("frames", middle).get("seed")
        parameters = OptimizeParameters.of(
            settings.optimize,
            seed=derive_seed(seed_of(self.node) if seed is None else seed.value, "optimize"),
            force_error=settings.optimize.sampling_target(settings.optimization_target),
        )
        chain = self.submit(
            OptimizeWorkChain,
            orbitals=self.ctx.orbitals[middle],
            parameters=orm.Dict(parameters.to_parameters()),
            options=self.inputs.optimize.options,
            code=self.inputs.vmc_code,
            **({"max_core_hours": self.inputs.max_core_hours} if settings.max_core_hours else {}),
            **controls.for_step(self.inputs, self.inputs.optimize, "optimize"),
        )
        self.to_context(optimize=chain)

    def inspect_optimize(self) -> ExitCode | None:
        """Keep the Jastrow factor, or fail with the cause that its optimisation gave."""
        if not self.ctx.optimize.is_finished_ok:
            return self.exit_codes.ERROR_OPTIMIZE_FAILED.format(reason=cause_of(self.ctx.optimize))
        self.ctx.jastrow = self.ctx.optimize.outputs.jastrow
        self.report(reports.optimization(self.ctx.jastrow.get_model()))
        return None

    def run_inputs(self, key: str) -> Inputs:
        """Return the inputs of a point's run, with its wavefunction and the orbitals of its neighbours."""
        inputs, keys = self.frame_inputs(key), sorted(self.ctx.orbitals)
        known = {"jastrow": self.ctx.jastrow, "scf_parameters": self.ctx.scf_parameters.get(key)}
        wavefunction = {name: node for name, node in known.items() if node is not None}
        neighbours = (keys[index] for index in neighbours_of(keys.index(key), len(keys)))
        return inputs | {
            "previous": dict(inputs.get("previous", {}))
            | wavefunction
            | {"orbitals": self.ctx.orbitals[key]},
            "neighbours": {other: self.ctx.orbitals[other] for other in neighbours},
        }
