"""Codes and computers that came with a colleague's archive have the labels of the user's own."""

import pytest
from aiida import orm
from aiida.tools.archive import import_archive

from aiida_vmclagrange.api import ForcesWorkChain, InputError, find_runs
from aiida_vmclagrange.workflows.inputs.codes import find_code, local_computer
from tests.running import ROOT, forces_builder
from tests.schedulers import code_on, computer


@pytest.mark.parametrize("has_run_before", [True, False])
def test_runs_and_refinements_use_the_users_own_computer(aiida_profile_clean, has_run_before):
    if has_run_before:
        forces_builder()
    import_archive(ROOT / "tests" / "data" / "format-1.aiida")
    (imported,) = find_runs()
    for builder in (forces_builder(), ForcesWorkChain.get_builder_from_run(imported)):
        for port in ("scf_code", "vmc_code"):
            assert builder[port].computer.uuid == local_computer().uuid != imported.inputs[port].computer.uuid
    assert not imported.inputs.scf_code.computer.is_configured


def test_a_label_names_the_code_that_can_run(aiida_profile_clean):
    theirs = orm.Computer("cluster", "elsewhere", "", "core.ssh_async", "core.slurm", "/scratch").store()
    code_on(theirs, "cp2k", label="cp2k")
    for name in ("cp2k", "cp2k@cluster"):
        with pytest.raises(InputError, match="computer 'cluster', which is not configured here"):
            find_code(name, "scf")
    own = code_on(computer("core.slurm"), "cp2k", label="cp2k")
    assert find_code("cp2k", "scf").uuid == own.uuid
    code_on(computer("core.slurm"), "cp2k", label="cp2k")
    with pytest.raises(InputError, match="Several codes"):
        find_code("cp2k", "scf")
