"""The reader of an optimisation gives the Jastrow factor that TurboRVB's records hold."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from aiida_vmclagrange.errors import OutputInconsistent
from aiida_vmclagrange.formats.turborvb.iterations import read_optimization
from aiida_vmclagrange.model.jastrow import Jastrow
from tests.scenarios import RECORDINGS

START = Jastrow.initial(("H", "H"), "small", "pade", True)


@pytest.fixture
def job(tmp_path):
    for path in (RECORDINGS / "jastrow" / "1" / "out").iterdir():
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return tmp_path


def test_the_coefficients_change_and_the_exponents_stay_those_of_the_start(job):
    start = replace(START, exponents=1.5 * START.exponents)
    found = read_optimization(job, start, 2)
    np.testing.assert_array_equal(found.exponents, start.exponents)
    assert 0.1 < found.two_body < 1 and found.pair.any()


def test_records_with_another_number_of_parameters_are_refused(job):
    with pytest.raises(OutputInconsistent, match="other parameters"):
        read_optimization(job, replace(START, four_body=False), 2)
