"""An optimisation that release 0.1 submitted, and which moved the exponents, can still be read."""

import gzip
from pathlib import Path

import pytest

from aiida_vmclagrange.formats.turborvb.iterations import read_optimization
from aiida_vmclagrange.model.jastrow import Jastrow

DATA = Path(__file__).parents[2] / "data"


@pytest.mark.parametrize(
    ("job", "moved"), [("turborvb-with-exponents", True), ("recorded/jastrow/1/out", False)]
)
def test_exponents_are_those_that_the_job_had(tmp_path, job, moved):
    for path in (DATA / job).iterdir():
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    start = Jastrow.initial(("H", "H"), "small", "pade", True)
    found = read_optimization(tmp_path, start, 2)
    assert (found.exponents != start.exponents).any() == moved
    assert 0.1 < found.two_body < 1 and found.pair.any()
