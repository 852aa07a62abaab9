"""This module has the study that tests forces or pressures against the slope of the energy along a scan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder, while_
from ase import Atoms

from aiida_vmclagrange.analysis import coordinates
from aiida_vmclagrange.analysis.correlated_scan import correlated_scan
from aiida_vmclagrange.analysis.jackknife import estimate, mean_and_covariance
from aiida_vmclagrange.analysis.jastrow_noise import optimization_ratio
from aiida_vmclagrange.analysis.slope import FEWEST_POINTS, compare_with_slope, independent_scan
from aiida_vmclagrange.data.versions import UNITS, study_result
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.metadata import moved_to
from aiida_vmclagrange.model.geometry import Geometry
from aiida_vmclagrange.model.orbitals import BOHR_IN_ANGSTROM
from aiida_vmclagrange.model.record import Json
from aiida_vmclagrange.runtime.builders import filled
from aiida_vmclagrange.runtime.caching import calcfunction
from aiida_vmclagrange.workflows.inputs.overrides import Overrides
from aiida_vmclagrange.workflows.inputs.ports import Inputs
from aiida_vmclagrange.workflows.inputs.request import CheckedRun, checked_frames, requested_run
from aiida_vmclagrange.workflows.readout.provenance import scf_orbitals
from aiida_vmclagrange.workflows.studies.frames import study_inputs
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain


def scan_points(
    atoms: Atoms,
    kind: str,
    numbers: Sequence[int] = (),
    direction: Sequence[float] | None = None,
    span: Sequence[float] | None = None,
    points: int = 7,
) -> tuple[Json, dict[str, Atoms]]:
    """Return the description of a scan, and its structures by their link labels.

    The description has the `title` of the coordinate, its `values` in bohr or bohr^3, and the `power` of it
    in which the curves are polynomials. Unless the volume is scanned, it has a `projection` of shape
    (atoms, 3): the force along the coordinate is `sum(projection * forces)`.

    Args:
        atoms: The `stated_atoms` of a checked run, so that every point has their charge and spin.
        kind: `bond`, `displacement`, `fragment` or `volume`.
        numbers: The two atoms of the bond, the displaced atom or the fragment's atoms, counted from 1.
        direction: The direction of a displacement; by default x.
        span: The first and the last shift in angstrom, or ratio of volumes. By default they are -0.2 and
            0.2, or 0.85 and 1.15.
        points: The number of evenly spaced points.
    """
    default = (0.85, 1.15) if kind == "volume" else (-0.2, 0.2)
    low, high = span or default
    if points < FEWEST_POINTS:
        raise InputError(f"A scan needs at least {FEWEST_POINTS} points.")
    if not (np.isfinite([low, high]).all() and high - low > 1e-3):
        raise InputError("The range must go from a lower to a higher number.")
    steps = np.linspace(low, high, points)
    if kind == "volume":
        if not atoms.pbc.all():
            raise InputError("An equation of state needs a crystal, and the structure is not periodic.")
        values = steps * atoms.cell.volume / BOHR_IN_ANGSTROM**3
        scan: Json = {"title": "Volume"}
    else:
        line = coordinates.line(atoms, kind, numbers, direction)
        values = (line.start + steps) / BOHR_IN_ANGSTROM
        scan = {"title": line.title, "projection": line.projection(len(atoms)).tolist()}
    if kind != "displacement" and values[0] <= 0:
        raise InputError(f"The range takes the {'volume' if kind == 'volume' else 'distance'} to zero.")
    frames = [coordinates.scaled(atoms, step) if kind == "volume" else line.at(atoms, step) for step in steps]
    named = {
        f"point_{index:03d}": moved_to(atoms, Geometry.of(frame))
        for index, frame in enumerate(frames, start=1)
    }
    return scan | {"power": coordinates.POWERS[kind], "values": values.tolist()}, named


def scan_inputs(scan: Json, points: Mapping[str, CheckedRun], correlated: bool = False) -> Inputs:
    """Return the inputs of a scan, from its description and the checked request of each point."""
    inputs, first = study_inputs(points, scan if correlated else None), next(iter(points.values()))
    if "projection" not in scan:
        first.require_pressure()
    return inputs | {"scan": orm.Dict(scan)}


@calcfunction
def fit_scan(scan: orm.Dict, **points: Any) -> orm.Dict:
    """Fit the energies of a scan, and test the forces or pressures against the slope of the fit.

    If the blocks also have the energies of the neighbouring points, the energy differences come from those.

    Args:
        scan: The description from `scan_points`.
        **points: For each point, the `orbitals` of its SCF, its `blocks` and its `corrections`.
    """
    scf_energies, means, covariances = [], [], []
    for _, point in sorted(points.items()):
        blocks, corrections = point["blocks"].get_model(), point["corrections"].get_model()
        if "projection" in scan:
            parts = -blocks.gradients("positions"), corrections.forces
            biased, correction = (np.tensordot(part, scan["projection"], axes=2) for part in parts)
        else:
            biased, correction = -blocks.gradients("volume"), corrections.pressure
        forces, correlated = (biased, biased + correction), "neighbours_weight" in blocks.sums
        series = (*forces, blocks.energy_differences()) if correlated else (blocks.energies(), *forces)
        mean, covariance = mean_and_covariance(np.column_stack(series), blocks.sums["weight"])
        if blocks.jastrow_noise is not None and not correlated:
            unbiased = estimate(corrections.forces - blocks.gradients("positions"), blocks.sums["weight"])
            covariance[1:, 1:] *= 1 + (optimization_ratio(blocks, float(np.mean(unbiased.error**2))) or 0.0)
        scf_energies.append(point["orbitals"].base.attributes.get("scf_energy"))
        means.append(mean)
        covariances.append(covariance)
    study, quantity = ("pes", "force") if "projection" in scan else ("eos", "pressure")
    found = np.array(scan["values"]), scan["power"], np.array(scf_energies), means, covariances
    measured = correlated_scan(*found, quantity) if correlated else independent_scan(*found)
    units = {"energy": UNITS["energy"]} | (
        {"coordinate": "bohr", "force": UNITS["forces"]}
        if study == "pes"
        else {"coordinate": "bohr^3", "pressure": UNITS["pressure"]}
    )
    described = {"coordinate": scan["title"], "units": units, "correlated": correlated}
    return study_result(study, described | compare_with_slope(measured, quantity))


class ScanWorkChain(LabelWorkChain):
    """This study labels the points of a scan, fits their energies, and tests the forces against the slope."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("scan", valid_type=orm.Dict, help="The scan's coordinate, and its value at each point.")
        spec.output("result", valid_type=orm.Dict, help="The points, the fit, the tests and the verdict.")
        own: Any = cls
        spec.outline(
            own.setup,
            while_(own.should_run_batch)(own.run_frames, own.inspect_frame),
            own.inspect_frames,
            own.results,
        )

    @classmethod
    def get_builder_from_protocol(  # type: ignore[override]
        cls,
        structure: orm.StructureData | Atoms,
        protocol: str = "fast",
        *,
        kind: str,
        numbers: Sequence[int] = (),
        direction: Sequence[float] | None = None,
        span: Sequence[float] | None = None,
        points: int = 7,
        seed: int | None = None,
        overrides: Overrides | None = None,
        **options: Any,
    ) -> ProcessBuilder:
        """Return a builder for a scan around a structure.

        `kind` is "bond", "displacement" or "fragment", of the atoms `numbers` (counted from 1), or "volume".
        `direction` is that of a displacement. `span` is the first and the last of the `points`, as shifts in
        angstrom or as ratios of volumes. The other arguments are those of
        `ForcesWorkChain.get_builder_from_protocol`.
        """
        given = requested_run(structure, protocol, seed, None, overrides, **options)
        scan, frames = scan_points(given.stated_atoms, kind, numbers, direction, span, points)
        return filled(cls, cls.inputs_for(scan, checked_frames(given.request, frames)))

    @classmethod
    def inputs_for(cls, scan: Json, points: Mapping[str, CheckedRun]) -> Inputs:
        """Return this study's inputs, from a scan's description and the checked request of each point."""
        return scan_inputs(scan, points)

    def frame_order(self, keys: list[str]) -> list[str]:
        """Order the points from the middle outwards, so that each can start from a neighbour."""
        middle = (len(self.inputs.scan["values"]) + 1) / 2
        return sorted(sorted(keys), key=lambda key: abs(int(key.split("_")[1]) - middle))

    def results(self) -> None:
        """Fit the scan, and attach the result."""
        points = {
            key: {name: run.outputs[name] for name in ("blocks", "corrections")}
            | {"orbitals": scf_orbitals(run.outputs.orbitals)}
            for key, run in self.finished_runs().items()
        }
        self.out("result", fit_scan(self.inputs.scan, **points))
