"""What reaches the decks of CP2K and TurboRVB, and what is refused before any job."""

from dataclasses import replace

import numpy as np
import pytest
from aiida.plugins import CalculationFactory

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.cp2k.deck import response_deck, scf_deck
from aiida_vmclagrange.formats.turborvb.keywords import fortran_value, read_overrides
from aiida_vmclagrange.model.parameters import ResponseParameters, ScfParameters
from aiida_vmclagrange.workflows.inputs.protocols import resolve
from tests import exact

WATER = exact.make_system(["O", "H", "H"], exact.CASES["water-lda-cc-pvdz"]["angstrom"])


def check(job, overrides, system=WATER):
    CalculationFactory(f"vmclagrange.{job}").check(system, resolve("fast", overrides))


def in_dft(**entries):
    return {"keywords": {"FORCE_EVAL": {"DFT": entries}}}


def test_cp2k_response_repeats_the_keywords_of_the_scf():
    solver = {"ENERGY_CORRECTION": {"response_solver": {"max_iter": 7}}}
    settings = resolve("fast", {"scf": in_dft(mgrid={"relative_cutoff": 80}), "response": in_dft(**solver)})
    parameters = ScfParameters.of(settings.scf), ResponseParameters.of(settings.response)
    dft = response_deck(WATER, *parameters)["FORCE_EVAL"]["DFT"]
    assert dft["MGRID"] == {"CUTOFF": settings.scf.cutoff, "REL_CUTOFF": 80, "NGRIDS": 5}
    assert dft["ENERGY_CORRECTION"]["RESPONSE_SOLVER"]["MAX_ITER"] == 7


@pytest.mark.parametrize(
    ("job", "overrides", "cause"),
    [
        ("cp2k.scf", {"scf": in_dft(SCF={"SMEAR": {"_": "ON"}})}, "DFT/SCF/SMEAR cannot be set"),
        ("cp2k.scf", {"scf": in_dft(lsd=True)}, "DFT/UKS cannot be set"),
        ("cp2k.scf", {"scf": in_dft(QS={"MIN_PAIR_LIST_RADIUS": 0})}, "distant atoms"),
        ("cp2k.scf", {"scf": in_dft(SCF={"MAX_DIIS": "4\n&END SCF"})}, "would not read as text"),
        ("cp2k.scf", {"scf": in_dft(SCF={"MAX_DIIS": "${HOME}"})}, "would not read as text"),
        ("cp2k.scf", {"scf": in_dft(**{"@INCLUDE": "x"})}, "not the name of a CP2K keyword"),
        ("cp2k.response", {"response": in_dft(MGRID={"CUTOFF": 100})}, "belongs under scf.keywords"),
        ("cp2k.response", {"scf": {"spin": 2}}, "open shell"),
        ("turborvb.sample", {"sample": {"keywords": {"parameters": {"WARP": False}}}}, "warp cannot be set"),
        ("turborvb.sample", {"sample": {"keywords": {"vmc": {"epscut": 0.0}}}}, "reweighting"),
        ("turborvb.sample", {"sample": {"keywords": {"optimization": {"tpar": 0.1}}}}, "no namelist"),
        ("turborvb.sample", {"sample": {"keywords": {"vmc": {"tstep": "1\n/"}}}}, "a line of text"),
        ("turborvb.optimize", {"optimize": {"keywords": {"simulation": {"iseedr": 1}}}}, "iseedr cannot"),
        ("turborvb.sample", {"scf": {"spin": 8}}, "an electron of each spin"),
        ("builtin.sample", {"sample": {"keywords": {"vmc": {}}}}, "takes no keywords"),
    ],
)
def test_refusals_name_their_cause(job, overrides, cause):
    with pytest.raises(InputError, match=cause):
        check(job, overrides)


@pytest.mark.parametrize(
    ("job", "edge", "overrides", "cause"),
    [
        ("cp2k.scf", 9, {"scf": {"xc": "pbe0"}}, "choose lda or pbe"),
        ("cp2k.scf", 9, {"scf": {"charge": 2}}, "neutral"),
        ("cp2k.scf", 9, {"scf": in_dft(SCF={"ADDED_MOS": 4})}, "would not print the gap"),
        ("cp2k.scf", 9, {"scf": in_dft(PRINT={"MO_CUBES": {"NLUMO": 0}})}, "would not print the gap"),
        ("turborvb.sample", 2, {}, "needs a supercell"),
    ],
)
def test_refusals_of_crystals(job, edge, overrides, cause):
    with pytest.raises(InputError, match=cause):
        check(job, overrides, replace(WATER, cell=edge * np.eye(3)))


def test_turborvb_text_stays_inside_its_quotes():
    overrides = read_overrides({"ReadIO": {"WhereScratch": "it's / $(here)"}}, optimising=False)
    assert fortran_value(overrides["readio"]["wherescratch"]) == "'it''s / $(here)'"


def test_numbers_of_numpy_reach_a_namelist_as_fortran():
    assert [fortran_value(x) for x in (np.True_, np.int64(3), np.float64(0.5))] == [".true.", "3", "0.5"]


@pytest.mark.parametrize(
    "steps", [np.diag([-1, -1, 1]), np.diag([1, 1, -1]), np.eye(3)[[1, 0, 2]], np.tri(3)], ids=range(4)
)
def test_cp2k_gets_one_cell_for_one_lattice(steps):
    box, scf = np.diag([9.0, 10.0, 11.0]), ScfParameters()
    assert scf_deck(replace(WATER, cell=steps @ box), scf) == scf_deck(replace(WATER, cell=box), scf)
