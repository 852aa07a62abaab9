"""These tests check what users keep: an installed copy away from the checkout, and their archives."""

import json
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from aiida import orm
from aiida.tools.archive import import_archive

from aiida_vmclagrange.client.queries import load_run
from aiida_vmclagrange.workflows.forces import ForcesWorkChain
from aiida_vmclagrange.workflows.readout.summaries import summary
from tests.running import ROOT, assert_exact
from tests.upgrade.releases import missing

DATA = ROOT / "tests" / "data"


@pytest.mark.slow
def test_wheel_holds_every_file_and_runs_the_job_elsewhere(cli):
    build = "import hatchling.build, sys; print(hatchling.build.build_wheel(sys.argv[1]))"
    name = subprocess.check_output([sys.executable, "-c", build, cli.folder], cwd=ROOT, text=True).strip()
    sources = {path for path in (ROOT / "aiida_vmclagrange").rglob("*.*") if path.suffix != ".pyc"}
    assert {str(path.relative_to(ROOT)) for path in sources} <= set(
        zipfile.ZipFile(cli.folder / name).namelist()
    )

    cli.call(sys.executable, "-m", "venv", "--without-pip", "venv")
    cli.call(sys.executable, "-m", "pip", "--python", "venv/bin/python", "install", "--no-deps", name)
    # The dependencies are borrowed. A path in a .pth file does not bring that folder's own .pth files.
    (packages,) = cli.folder.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    cli.environment.pop("PYTHONPATH", None)
    where = cli.call("venv/bin/python", "-c", "import aiida_vmclagrange as a; print(a.__file__)").stdout
    assert where.startswith(str(packages))
    options = "--jastrow", "none", "--cores", 1, "--seed", 1, *cli.precise(), "--json", "out.json"
    cli.call("venv/bin/aiida-vmclagrange", "run", "h2.xyz", *options)
    assert_exact(cli.json("out.json"))


def test_archive_of_format_1_opens_whole(aiida_profile_clean):
    import_archive(DATA / "format-1.aiida")
    expected = json.loads((DATA / "format-1.json").read_text())
    run = load_run(expected["uuid"])
    assert missing(expected, summary(run)) == []
    ours = orm.QueryBuilder().append(orm.Data, filters={"node_type": {"like": "data.vmclagrange.%"}})
    models = {type(node).__name__: node.get_model() for node in ours.all(flat=True)}
    assert len(models) == 7
    assert ForcesWorkChain.get_builder_from_run(run).previous.forces.uuid == run.outputs.forces.uuid
