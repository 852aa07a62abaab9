"""The validations of pressure, which need the real CP2K and TurboRVB."""

import numpy as np
import pytest

from aiida_vmclagrange.api import study_summary
from aiida_vmclagrange.workflows.launch import run_here
from aiida_vmclagrange.workflows.studies.finite_difference import FiniteDifferenceWorkChain
from aiida_vmclagrange.workflows.studies.scan import ScanWorkChain
from tests.live.programs import code
from tests.scenarios import CRYSTAL

pytestmark = pytest.mark.live


def study(chain, samples, **options):
    options |= {"basis": "dzvp-molopt-sr-gth", "jastrow": "none", "force_error": 1.0, "cores": 1, "seed": 1}
    options |= {"scf_code": code("cp2k"), "vmc_code": code("turborvb")}
    overrides = {"sample": {"samples": samples, "blocks": 16}}
    node = run_here(chain.get_builder_from_protocol(CRYSTAL, overrides=overrides, **options))
    assert node.is_finished_ok, node.exit_message
    return study_summary(node)


def test_strained_scf_runs_give_the_correction_to_the_pressure(aiida_profile):
    result = study(FiniteDifferenceWorkChain, 4000)
    print(result["comparison"], result["pressure"])
    assert result["verdict"] == "confirmed"
    assert abs(result["pressure"]["correction"]["value"]) > 4 * result["comparison"]["pressure_tolerance"]
