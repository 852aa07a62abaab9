"""These tests check which form of the Jastrow factor a run gets, and which stored factors it takes."""

from dataclasses import replace

import numpy as np
import pytest
from aiida import engine, orm
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from aiida.plugins import CalculationFactory
from aiida.tools.archive import create_archive, import_archive
from ase import Atoms
from ase.build import bulk, molecule

from aiida_vmclagrange.api import ForcesWorkChain, InputError
from aiida_vmclagrange.calcjobs.engines import BUILTIN, TURBORVB
from aiida_vmclagrange.data.orbitals import OrbitalsData
from aiida_vmclagrange.data.records import JastrowData
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters
from aiida_vmclagrange.model.settings import OptimizeSettings
from aiida_vmclagrange.workflows.biased import BiasedForcesWorkChain
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code
from aiida_vmclagrange.workflows.studies.label import LabelWorkChain
from aiida_vmclagrange.workflows.studies.parameters import ParameterStudyWorkChain, with_four_body_terms
from aiida_vmclagrange.workflows.studies.relax import RelaxWorkChain
from tests import exact
from tests.live.turborvb_crystal import write_orbitals
from tests.running import H2

pytestmark = pytest.mark.usefixtures("aiida_profile")
WATER, DIAMOND = molecule("H2O"), bulk("C", cubic=True)


def chain(count):
    return Atoms(f"H{count}", [[0, 0, 0.8 * index] for index in range(count)])


def code_of(engine):
    return new_code(engine, "unused", local_computer(), "/bin/false").store()


def builder_for(atoms=WATER, protocol="fast", optimize=None, **options):
    overrides = {"optimize": optimize}
    return ForcesWorkChain.get_builder_from_protocol(atoms, protocol, overrides=overrides, **options)


def form_of(inputs):
    parameters = inputs["optimize"]["parameters"]
    return parameters["form"], parameters["four_body"]


def dtn(atoms, four_body=False):
    start = Jastrow.initial_dtn(tuple(atoms.symbols), "small", four_body)
    return JastrowData.holding(start.placed_on(start.symbols, atoms.pbc.any()))


def paper(atoms, four_body=True):
    return JastrowData.holding(Jastrow.initial(tuple(atoms.symbols), "small", "pade", four_body))


def created(builder):
    """Return the node of a process whose inputs are checked and stored, and which has taken no step."""
    process = instantiate_process(get_manager().get_runner(), builder)
    process.close()
    process.node.set_process_state(engine.ProcessState.EXCEPTED)
    return process.node


@pytest.fixture(scope="module")
def trexio(tmp_path_factory):
    write_orbitals(path := tmp_path_factory.mktemp("forms") / "h2.h5", exact.case_orbitals(H2))
    return path


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("dtn", True)),
        ({"atoms": chain(60)}, ("dtn", False)),
        ({"atoms": DIAMOND}, ("dtn", False)),
        ({"atoms": DIAMOND, "optimize": {"four_body": True}}, ("dtn", True)),
        ({"atoms": DIAMOND, "optimize": {"form": "paper"}}, ("paper", True)),
        ({"atoms": DIAMOND, "protocol": "paper"}, ("paper", True)),
        ({"protocol": "paper", "optimize": {"form": "auto"}}, ("paper", True)),
        ({"optimize": {"two_body": "pade"}}, ("paper", True)),
        ({"optimize": {"four_body": "no"}}, ("dtn", False)),
    ],
)
def test_auto_chooses_by_the_system_and_the_other_settings(options, expected):
    assert form_of(builder_for(**options)) == expected


def test_four_body_terms_end_at_a_number_of_functions_and_not_of_atoms():
    def most_atoms(size):
        return sum(OptimizeSettings(size).resolved(["H"] * count, False).four_body for count in range(1, 99))

    # A hydrogen atom has 3 functions in the small factor, and 6 in the medium one.
    assert most_atoms("medium") == most_atoms("small") // 2 > 1


@pytest.mark.parametrize("form", ["dtn", "paper"])
@pytest.mark.parametrize("four_body", [False, True])
def test_the_start_has_the_form_of_its_settings(form, four_body):
    start = OptimizeParameters(form=form, four_body=four_body, size="medium").cusp_only(("O", "H", "H"))
    assert (start.form, start.four_body, start.size) == (form, four_body, "medium")


def test_turborvb_gets_the_papers_form_and_refuses_the_other():
    code = code_of(TURBORVB)
    assert form_of(builder_for(vmc_code=code)) == ("paper", True)
    for options in {"optimize": {"form": "dtn"}}, {"initial_jastrow": dtn(WATER)}:
        with pytest.raises(InputError, match="TurboRVB has no Jastrow factor of the form dtn"):
            builder_for(vmc_code=code, **options)
    with pytest.raises(InputError, match="TurboRVB has no"):
        ForcesWorkChain.get_builder_from_run(created(builder_for()), vmc_code=code)


def test_the_two_body_term_is_not_the_users_to_choose_in_the_form_dtn():
    with pytest.raises(InputError, match=r"form dtn has no 'optimize\.two_body'"):
        builder_for(optimize={"form": "dtn", "two_body": "exponential"})


def test_a_given_factor_decides_what_is_auto_and_nothing_else():
    assert form_of(builder_for(initial_jastrow=paper(WATER, False))) == ("paper", False)
    assert form_of(builder_for(initial_jastrow=dtn(WATER), optimize={"four_body": "auto"})) == ("dtn", False)
    with pytest.raises(InputError, match="has form paper, but the run asks for dtn"):
        builder_for(initial_jastrow=paper(WATER), optimize={"form": "dtn"})
    with pytest.raises(InputError, match="has form dtn, but the run asks for paper"):
        builder_for(protocol="paper", initial_jastrow=dtn(WATER))


@pytest.mark.parametrize("workchain", [ForcesWorkChain, RelaxWorkChain])
def test_so_does_a_factor_that_is_put_on_the_builder(workchain):
    builder = workchain.get_builder_from_protocol(WATER)
    builder.initial_jastrow = paper(WATER)
    assert form_of(created(builder).inputs) == ("paper", True)
    builder = workchain.get_builder_from_protocol(WATER, overrides={"optimize": {"form": "dtn"}})
    builder.initial_jastrow = paper(WATER)
    with pytest.raises(ValueError, match="has form paper, but the run asks for dtn"):
        created(builder)


@pytest.mark.parametrize(
    ("written", "expected"),
    [({"form": "auto"}, "dtn"), ({"form": "dtn"}, "dtn"), ({"size": "small"}, "paper")],
)
def test_parameters_that_are_written_by_hand_are_settled_and_refine_keeps_them(written, expected):
    builder = builder_for(DIAMOND)
    builder.optimize.parameters = orm.Dict(written)
    run = created(builder)
    assert "auto" not in run.inputs.optimize.parameters.get_dict().values()
    for overrides in None, {"optimize": {"form": "auto", "four_body": "auto"}}:
        again = ForcesWorkChain.get_builder_from_run(run, overrides=overrides)
        assert form_of(created(again).inputs) == (expected, expected == "paper")


def test_a_factor_without_four_body_terms_starts_any_atoms_of_its_elements():
    for start, atoms in (dtn(DIAMOND), DIAMOND.repeat(2)), (dtn(WATER), molecule("H2O2")[::-1]):
        assert form_of(created(builder_for(atoms, initial_jastrow=start)).inputs) == ("dtn", False)
    with pytest.raises(InputError, match="for other elements: O H"):
        builder_for(chain(2), initial_jastrow=dtn(WATER))
    for start in dtn(WATER, four_body=True), paper(WATER, four_body=False):
        with pytest.raises(InputError, match="for other atoms: O H H"):
            builder_for(WATER[::-1], initial_jastrow=start)


@pytest.mark.parametrize("port", ["jastrow", "checkpoint"])
def test_but_it_is_earlier_work_only_for_its_own(port):
    builder = builder_for(chain(4))
    builder.previous[port] = dtn(chain(2))
    with pytest.raises(ValueError, match=r"for other atoms: H H\. It can only start an optimisation"):
        created(builder)


IN_A_CELL = Atoms("H2", cell=[3, 3, 3], pbc=True)


@pytest.mark.parametrize(
    ("sampler", "step", "atoms", "parameters", "cause"),
    [
        (BUILTIN, "sample", chain(4), {}, "for other atoms"),
        (BUILTIN, "dmc", chain(4), {}, "for other atoms"),
        (BUILTIN, "sample", IN_A_CELL, {}, "for a crystal, not a molecule"),
        (BUILTIN, "optimize", WATER, {}, "for other elements"),
        (BUILTIN, "optimize", chain(4), {"resume": True}, "for other atoms"),
        (BUILTIN, "optimize", None, {"form": "auto"}, "'form' of an optimisation cannot be auto"),
        (TURBORVB, "sample", chain(2), {}, "TurboRVB has no"),
        (TURBORVB, "optimize", chain(2), {}, "TurboRVB has no"),
        (TURBORVB, "optimize", None, {"form": "dtn"}, "TurboRVB has no"),
    ],
)
def test_a_job_refuses_a_factor_that_it_cannot_use(
    trexio, tmp_path, monkeypatch, sampler, step, atoms, parameters, cause
):
    monkeypatch.chdir(tmp_path)
    inputs = {
        "orbitals": OrbitalsData.from_file(trexio, 0.0),
        "parameters": orm.Dict(parameters | {"seed": 1}),
    }
    inputs |= {} if atoms is None else {"jastrow": dtn(atoms)}
    options = {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": 1}}
    with pytest.raises(InputError, match=cause):
        job = CalculationFactory(f"vmclagrange.{sampler.name}.{step}")
        engine.run(job, code=code_of(sampler), metadata={"dry_run": True, "options": options}, **inputs)


def test_a_trexio_file_gets_the_form_for_its_atoms(trexio):
    assert form_of(BiasedForcesWorkChain.get_builder_from_protocol(trexio)) == ("dtn", True)
    assert form_of(BiasedForcesWorkChain.get_builder_from_protocol(trexio, "paper")) == ("paper", True)


def test_each_frame_of_a_study_gets_the_terms_for_its_size():
    study = LabelWorkChain.get_builder_from_protocol([chain(2), chain(60), chain(4)])
    forms = [form_of(frame if "optimize" in frame else study) for frame in study.frames.values()]
    assert forms == [("dtn", True), ("dtn", False), ("dtn", True)]


@pytest.mark.parametrize(("protocol", "form"), [("fast", "dtn"), ("paper", "paper")])
def test_a_parameter_study_stays_in_its_form(protocol, form):
    study = ParameterStudyWorkChain.get_builder_from_protocol(
        [WATER], protocol, sizes=["small"], reference=None
    )
    forms = [form_of(frame if "optimize" in frame else study) for frame in study.frames.values()]
    assert forms == [(form, False), (form, True)]


def varied(jastrow):
    return jastrow.with_free_vector(np.random.default_rng(0).normal(size=len(jastrow.free_vector())))


def test_four_body_terms_are_added_to_a_dtn_factor_as_zeros():
    before = varied(dtn(WATER).get_model())
    after = with_four_body_terms(JastrowData.holding(before)).get_model()
    assert after.four_body and after.pair.shape == (12, 12) and not after.pair.any()
    assert np.array_equal(after.shared.vector(), before.shared.vector())


@pytest.mark.parametrize(("atoms", "four_body"), [(WATER, True), (DIAMOND, False)])
def test_a_dtn_factor_comes_back_from_an_archive(aiida_profile, tmp_path, atoms, four_body):
    before = replace(varied(dtn(atoms, four_body).get_model()), trace={"energy": np.ones(2)})
    node = JastrowData.holding(before).store()
    uuid = node.uuid
    create_archive([node], tmp_path / "factor.aiida")
    aiida_profile.reset_storage()
    import_archive(tmp_path / "factor.aiida")
    np.testing.assert_equal(tuple(orm.load_node(uuid).get_model().to_record()), tuple(before.to_record()))
