"""This module runs single steps on the real CP2K."""

import numpy as np

from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from tests import exact
from tests.live.programs import code, cores
from tests.running import case_atoms, run_step


class Cp2k:
    """A `Cp2k` runs the SCF of a structure, and then gives the response to any B."""

    def __init__(self, build, atoms, **options):
        self._builder = ForcesWorkChain.get_builder_from_protocol(
            atoms, cores=cores(build), scf_code=code(build), **options
        )
        self.node = self._run("scf").orbitals
        self.orbitals = self.node.get_model()

    def _run(self, step, **inputs):
        node = run_step(step, self._builder, **inputs)
        assert node.is_finished_ok, node.exit_message
        return node.outputs

    def corrections(self, *gradients):
        blocks = BlocksData.holding(Blocks.from_orbital_gradients(np.array(gradients)))
        return self._run("response", orbitals=self.node, blocks=blocks).corrections.get_model()


def assert_close(name, found, expected):
    print(f"{name}: largest {np.abs(expected).max():.5f}, off by {np.abs(found - expected).max():.1e}")
    assert np.abs(found - expected).max() < 2e-4


def assert_exact_correction(build, name):
    case = exact.CASES[name]
    cp2k = Cp2k(build, case_atoms(name), xc=case["xc"], basis=case["basis"])
    b = exact.exact_b(cp2k.orbitals)
    # The second goes through CP2K's error samples, which Cl2's degenerate orbitals must survive.
    main, sample = cp2k.corrections(b, -2 * b).forces
    assert_close(name, np.array([main, sample / -2]), np.array(case["correction"]))
    return cp2k
