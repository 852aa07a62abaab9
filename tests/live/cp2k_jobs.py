"""Single jobs of the real CP2K."""

import numpy as np
from aiida import orm

from aiida_vmclagrange.client.launch import run_here
from aiida_vmclagrange.data.records import BlocksData
from aiida_vmclagrange.model.blocks import Blocks
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.steps import ResponseWorkChain, ScfWorkChain
from tests import exact
from tests.live.programs import code, cores
from tests.running import case_atoms


class Cp2k:
    """The SCF of a structure, and the response to any B."""

    def __init__(self, build, atoms, **options):
        self._builder = ForcesWorkChain.get_builder_from_protocol(
            atoms, cores=cores(build), scf_code=code(build), **options
        )
        self.node = self._run(ScfWorkChain).orbitals
        self.orbitals = self.node.get_model()

    def _run(self, chain, **inputs):
        builder, given = chain.get_builder(), self._builder
        system = {name: given[name] for name in ("structure", "basis", "ecp")}
        builder._update(system | dict(given[chain.step_name]) | inputs | {"code": given.scf_code})
        node = run_here(builder)
        assert node.is_finished_ok, node.exit_message
        return node.outputs

    def corrections(self, *gradients):
        blocks = BlocksData.holding(Blocks.from_orbital_gradients(np.array(gradients)))
        inputs = {"orbitals": self.node, "scf_parameters": orm.Dict(self._builder.scf.parameters.get_dict())}
        return self._run(ResponseWorkChain, blocks=blocks, **inputs).corrections.get_model()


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
