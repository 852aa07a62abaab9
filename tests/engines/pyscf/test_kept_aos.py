"""These tests check that keeping the AOs on the grid saves their evaluation and changes no energy."""

from unittest import mock

import pytest
from pyscf import dft, gto

from aiida_vmclagrange.engines.pyscf.integrals import kept_aos
from aiida_vmclagrange.engines.pyscf.integrals.functionals import FUNCTIONALS


def energy_and_evaluations(xc, numint):
    # This grid has more points than PySCF puts into one block.
    mean_field = dft.UKS(
        gto.M(atom="H 0 0 0; He 0 0 1.2", spin=1, basis="cc-pvdz", verbose=0), xc=FUNCTIONALS[xc]
    )
    mean_field.grids.atom_grid, mean_field.grids.prune, mean_field.small_rho_cutoff = (60, 590), None, 0
    mean_field._numint = numint
    with mock.patch.object(numint, "eval_ao", wraps=numint.eval_ao) as evaluate:
        return mean_field.kernel(), evaluate.call_count


@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_they_are_evaluated_once_and_give_the_same_energy(xc):
    energy, _ = energy_and_evaluations(xc, dft.numint.NumInt())
    assert energy_and_evaluations(xc, kept_aos.KeptAos()) == (pytest.approx(energy, abs=1e-11), 1)


def test_too_many_are_not_kept(monkeypatch):
    monkeypatch.setattr(kept_aos, "_MAX_NUMBERS", 1000)
    energy, evaluations = energy_and_evaluations("lda", dft.numint.NumInt())
    assert energy_and_evaluations("lda", kept_aos.KeptAos()) == (
        pytest.approx(energy, abs=1e-11),
        evaluations,
    )
