"""This benchmark compares the error bars of unbiased forces with the scatter of seeds that optimise afresh.

    python benchmarks/jastrow_noise.py WORK H2O --force-error 2e-4
    python benchmarks/jastrow_noise.py WORK H2CO --protocol balanced
    python benchmarks/jastrow_noise.py WORK H2CO --iteration-samples 500 --samples 1500000
    python benchmarks/jastrow_noise.py WORK cbn.extxyz --samples 50000
    python benchmarks/jastrow_noise.py WORK H2 --iteration-samples 500 --samples 400000 --turborvb BINARY

Without `--samples`, a pilot finds how many meet the target. Results are kept in the folder WORK, so several
copies with another `--first` can share the seeds.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from cheap_response import assembled
from systems import Case

from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.jobs.records import read_record, write_record
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import SampleParameters
from aiida_vmclagrange.workflows.inputs.protocols import resolve

PILOT, UNCORRECTED_SAMPLES = 200_000, 600_000


class Study:
    def __init__(self, given: argparse.Namespace) -> None:
        settings = resolve(given.protocol)
        self.given, self.target = given, given.force_error or settings.force_error
        self.case = Case.of(given.structure, settings)
        effort = (
            {"samples": given.iteration_samples} if given.iteration_samples else {"force_error": self.target}
        )
        self.path, self.orbitals = self.case.orbitals_file(given.work), self.case.orbitals(given.work)
        form = "paper" if given.turborvb else "auto"
        self.optimization = self.case.optimization(self.orbitals.system, form=form, **effort)
        engine = "turborvb" if given.turborvb else "builtin"
        self.folder = given.work / "-".join(map(str, (*self.case[:3], engine, *effort.values())))
        self.folder.mkdir(parents=True, exist_ok=True)

    def _turborvb(self, path: Path, step: str, parameters: object, jastrow: Jastrow | None) -> None:
        from jobs import run_job  # AiiDA is slow to import

        run_job(path, f"turborvb.{step}", self.given.turborvb, self.path, parameters, jastrow)

    def jastrow(self, seed: int) -> Jastrow:
        path, parameters = self.folder / f"jastrow-{seed}.npz", replace(self.optimization, seed=2 * seed + 2)
        if self.given.turborvb:
            self._turborvb(path, "optimize", parameters, None)
        elif not path.exists():
            start = parameters.cusp_only(self.orbitals.system.symbols)
            jastrow, converged = optimize(self.orbitals, start, parameters, 1)
            assert converged
            write_record(path, jastrow.to_record())
        return Jastrow.from_record(read_record(path))

    def blocks(self, seed: int, samples: int) -> Blocks:
        path = self.folder / f"blocks-{samples}-{seed}.npz"
        parameters = SampleParameters(samples, seed=2 * seed + 1, optimized=True)
        if self.given.turborvb:
            self._turborvb(path, "sample", parameters, self.jastrow(seed))
        elif not path.exists():
            write_record(path, sample(self.orbitals, self.jastrow(seed), parameters, 1).to_record())
        return Blocks.from_record(read_record(path))

    def samples_for_target(self) -> int:
        (pilot,) = assembled(self.orbitals, [self.blocks(0, PILOT)])
        return int(round(PILOT * (pilot.largest_error**2 - pilot.optimization_error**2) / self.target**2, -4))


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def report(results: list[Forces], runs: list[Blocks]) -> None:
    values, errors = np.array([result.forces["unbiased"] for result in results]).transpose(1, 0, 2, 3)
    scatter = values.std(axis=0, ddof=1)
    ratios = np.array([result.optimization_ratio for result in results])[:, None, None]
    # A component that symmetry or the sum rule makes zero has neither.
    own = (scatter / np.sqrt(np.mean(errors**2, axis=0)))[errors[0] > 1e-7]
    print(f"{len(runs)} seeds of {runs[0].samples:,} samples; mean forces:\n{values.mean(axis=0).round(5)}")
    print(f"largest error bar {np.mean(errors.max(axis=(1, 2))):.2e}, rms {rms(errors):.2e}", end=": ")
    print(f"sampling {rms(errors / np.sqrt(1 + ratios)):.2e}", end=", ")
    print(f"optimisation {rms(errors * np.sqrt(ratios / (1 + ratios))):.2e}")
    print(f"scatter {rms(scatter):.2e}; over error bar {rms(own):.2f} ({own.min():.2f} to {own.max():.2f})")
    for name in "pressure", "stress":
        if getattr(results[0], name):
            values, errors = np.swapaxes([getattr(own, name)["unbiased"] for own in results], 0, 1)
            ratio = rms(values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0)))
            print(f"{name}: error bar {rms(errors):.2e}; scatter over error bar {ratio:.2f}")
    for name in ("jastrow_correction", "jastrow_uncertainty", "jastrow_excess"):
        if name in runs[0].sums:
            print(
                f"{name}: {rms([run.sums[name].sum(axis=0) / run.sums['weight'].sum() for run in runs]):.1e}"
            )


def report_uncorrected(study: Study, seeds: range) -> None:
    """Print the noise that TurboRVB's optimisation alone has left, as the faster built-in sampler sees it."""
    settings = [SampleParameters(UNCORRECTED_SAMPLES, seed=seed) for seed in seeds]
    results = assembled(
        study.orbitals, [sample(study.orbitals, study.jastrow(s.seed), s, 1) for s in settings]
    )
    values, errors = np.array([result.forces["unbiased"] for result in results]).transpose(1, 0, 2, 3)
    beyond = np.sqrt(np.maximum(values.var(axis=0, ddof=1) - np.mean(errors**2, axis=0), 0))
    print(f"the optimisation's noise by the built-in sampler: {rms(beyond):.2e}, at most {beyond.max():.2e}")


def main(given: argparse.Namespace) -> None:
    study = Study(given)
    samples = given.samples or study.samples_for_target()
    runs = [study.blocks(seed, samples) for seed in range(given.first, given.runs)]
    report(assembled(study.orbitals, runs), runs)
    if given.turborvb:
        report_uncorrected(study, range(given.first, given.runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("structure", help="a file of examples, or a name in ASE's G2 set")
    parser.add_argument("--protocol", default="fast")
    parser.add_argument("--force-error", type=float)
    parser.add_argument("--iteration-samples", type=int, help="`optimize.samples`")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--turborvb")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=12)
    main(parser.parse_args())
