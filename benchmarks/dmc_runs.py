"""This module runs the embedded engines on one core, without AiiDA. Each result is kept in a folder."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from systems import optimization_of, system_of
from threadpoolctl import threadpool_limits

from aiida_vmclagrange.analysis.jackknife import assemble
from aiida_vmclagrange.engines.pyscf.response.z_vector import respond
from aiida_vmclagrange.engines.pyscf.scf.mean_field import run_scf
from aiida_vmclagrange.engines.qmc.diffuse import diffuse
from aiida_vmclagrange.engines.qmc.optimize import optimize
from aiida_vmclagrange.engines.qmc.sample import sample
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.jobs.records import read_record, write_record
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.model.forces import Forces
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.orbitals import Orbitals
from aiida_vmclagrange.model.parameters import (
    DmcParameters,
    OptimizeParameters,
    ResponseParameters,
    SampleParameters,
    ScfParameters,
)
from aiida_vmclagrange.model.seeds import derive_seed


def in_thousandths(value: Any, error: Any) -> str:
    return f"{1e3 * value:.2f} +- {1e3 * error:.2f}"


def water() -> Atoms:
    """Return water at its measured geometry, with the hydrogens above the oxygen."""
    half = np.radians(104.52) / 2
    return Atoms(
        "OHH",
        0.9572 * np.array([[0, 0, 0], [np.sin(half), 0, np.cos(half)], [-np.sin(half), 0, np.cos(half)]]),
    )


@dataclass
class Trial:
    """A `Trial` is a wavefunction, by default that of `balanced`. The size `cusp` is not optimised."""

    work: Path
    atoms: Atoms
    xc: str = "lda"
    spin: int = 0
    basis: str = "cc-pvtz"
    size: str = "medium"
    seed: int = 1

    @property
    def scf(self) -> ScfParameters:
        return ScfParameters(xc=self.xc, spin=self.spin)

    def _path(self, suffix: str, *what: Any) -> Path:
        key = repr((self.atoms.positions.round(8).tolist(), self.xc, self.spin, self.basis, *what))
        key += repr(self.atoms.cell.array.round(8).tolist()) * bool(self.atoms.pbc.any())
        self.work.mkdir(parents=True, exist_ok=True)
        return self.work / f"{self.atoms.symbols}-{hashlib.sha256(key.encode()).hexdigest()[:12]}{suffix}"

    def _kept(self, kind: Any, make: Callable[[], Any], *what: Any) -> Any:
        if not (path := self._path(".npz", self.size, self.seed, kind.__name__, *what)).exists():
            with threadpool_limits(1):
                write_record(path, make().to_record())
        return kind.from_record(read_record(path))

    @property
    def orbitals_file(self) -> Path:
        if not (path := self._path(".h5")).exists():
            with threadpool_limits(1):
                run_scf(system_of(self.atoms, self.basis), self.scf, path)
        return path

    @cached_property
    def orbitals(self) -> Orbitals:
        return read_trexio(self.orbitals_file)

    @cached_property
    def jastrow(self) -> Jastrow:
        symbols = self.orbitals.system.symbols
        if self.size == "cusp":
            return OptimizeParameters().cusp_only(symbols)
        settings = optimization_of(self.orbitals.system, size=self.size, force_error=1e-3, seed=self.seed)
        return self._kept(
            Jastrow, lambda: optimize(self.orbitals, settings.cusp_only(symbols), settings, 1).jastrow
        )

    def _seed(self, *purpose: Any) -> int:
        """Return a seed that differs between geometries, whose noise would otherwise be alike."""
        return derive_seed(self.seed, self._path("", *purpose).name)

    def _assembled(self, blocks: Blocks) -> Forces:
        corrections = respond(self.orbitals, blocks.gradients("orbitals"), self.scf, ResponseParameters())
        return assemble(self.orbitals.system.symbols, blocks, corrections)

    def vmc(self, samples: float) -> Forces:
        settings = SampleParameters(samples=int(samples), seed=self._seed("vmc"))
        return self._kept(
            Forces, lambda: self._assembled(sample(self.orbitals, self.jastrow, settings, 1)), samples
        )

    def dmc(self, samples: float, jobs: int = 1, **changes: Any) -> Forces:
        """Return DMC's result from `samples` in each job. Both estimators take the same walk."""

        def job(index: int) -> Blocks:
            walk = sorted((name, value) for name, value in changes.items() if name != "estimator")
            settings = DmcParameters(samples=int(samples), seed=self._seed(samples, index, walk), **changes)
            return self._kept(Blocks, lambda: diffuse(self.orbitals, self.jastrow, settings, 1), settings)

        def merged() -> Forces:
            return self._assembled(Blocks.concatenate([job(index) for index in range(jobs)]).regrouped(128))

        return self._kept(Forces, merged, samples, jobs, DmcParameters(**changes))
