"""Damage to what the real programs wrote gives an exit code, or changes nothing. It never gives a number."""

import math
import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_vmclagrange.errors import StepFailure
from aiida_vmclagrange.formats.cp2k.corrections import read_corrections
from aiida_vmclagrange.formats.cp2k.log import read_log, scf_energy
from aiida_vmclagrange.formats.text.numerals import printed, to_real
from aiida_vmclagrange.formats.trexio.orbitals import read_trexio
from aiida_vmclagrange.formats.turborvb.iterations import read_optimization
from aiida_vmclagrange.formats.turborvb.samples import read_blocks
from aiida_vmclagrange.jobs.records import read_record, write_record
from aiida_vmclagrange.model.jastrow import Jastrow
from tests.scenarios import unpack

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

NUMBER = re.compile(rb"(?<![\w.]) *-?\d+\.\d+(E[+-]\d+)?(?![\w.])")
SPOILT = (b"*", b"NaN", b"Infinity", b"-Infinity", b"0.1+101", b"-0.1-101")


def scf(folder, _):
    return scf_energy(read_log(folder / "aiida.out")), read_trexio(folder / "cp2k.h5").occupied


def response(folder, orbitals):
    gradients = np.ones((2, *orbitals.occupied[0].shape))
    log = read_log(folder / "aiida.out")
    return read_corrections(log, folder / "response.txt", orbitals.system, gradients).to_record()


def optimize(folder, orbitals):
    start = Jastrow.initial(orbitals.system.symbols, "small", "pade", True)
    return read_optimization(folder, start, sum(orbitals.electrons)).to_record()


def sample(folder, orbitals):
    return read_blocks(folder, orbitals, 1).to_record()


def record(folder, _):
    return read_record(folder / "result.npz")


class Output:
    """One file of a recorded job, and the parser that reads the job's folder."""

    def __init__(self, folders, scenario, job, parse, name):
        orbitals = read_trexio(unpack(scenario, 0, folders.mktemp("scf")) / "cp2k.h5")
        folder = unpack(scenario, job, folders.mktemp("job"))
        if parse is record:
            write_record(folder / name, sample(folder, orbitals))
        self.path, self.parse = folder / name, lambda: parse(folder, orbitals)
        self.content, self.intact = self.path.read_bytes(), self.parse()

    def fails_with(self, content):
        """Whether the parser gives an exit code. If not, its result must be that of the intact file."""
        self.path.write_bytes(content)
        try:
            found = self.parse()
        except StepFailure:
            return True
        np.testing.assert_equal(found, self.intact)
        return False

    def spoilt(self, number, word):
        """Fortran fills the whole field, so the blanks before the number go too."""
        field = word * len(number[0]) if word == b"*" else word.rjust(len(number[0]))
        return self.content[: number.start()] + field + self.content[number.end() :]


# For a text file, the part whose numbers become the result.
TEXTS = {
    ("water", 0, scf, "aiida.out"): rb"(Total energy|Electronic density on regular grids|Core density).*",
    ("water", 3, response, "response.txt"): rb"(?s)error sampling.*",
    ("crystal", 3, response, "aiida.out"): rb"(?<=STRESS\| Stress Response) +\S+",
    ("jastrow", 1, optimize, "turborvb.out"): rb"New Energy =.*|devmax par Normal += +\S+",
    ("water", 1, sample, "turborvb.out"): rb"(Time|time with no) initialization.*",
}
BINARIES = [("jastrow", 1, optimize, "fort.12"), ("water", 1, sample, "blocks.bin")]
OTHERS = [
    ("water", 0, scf, "cp2k.h5"),
    ("crystal", 3, response, "response.txt"),
    ("water", 1, sample, "parminimized.d"),
    ("water", 1, record, "result.npz"),
]


def cases(names):
    return pytest.mark.parametrize("case", names, ids=lambda c: f"{c[0]}-{c[2].__name__}-{c[3]}")


@cases([*TEXTS, *BINARIES, *OTHERS])
def test_a_file_cut_at_any_byte(tmp_path_factory, case):
    output = Output(tmp_path_factory, *case)
    size = len(output.content)

    # The end is where a cut looks most like a whole file.
    @seeded
    @given(st.integers(0, size - 1) | st.integers(max(size - 700, 0), size - 1))
    def check(length):
        failed = output.fails_with(output.content[:length])
        assert failed or not case[3].endswith((".bin", ".npz", ".txt", ".h5"))

    check()
    assert output.fails_with(b"")
    for length in range(size if size < 400 else 0):
        output.fails_with(output.content[:length])


@cases(TEXTS)
def test_a_spoilt_number_of_the_result_is_a_failure(tmp_path_factory, case):
    output = Output(tmp_path_factory, *case)
    parts = list(re.finditer(TEXTS[case], output.content))
    # CP2K prints its sums again after each SCF cycle, and only the last ones count.
    parts = parts[-3:] if case[2] is scf else parts
    numbers = [number for part in parts for number in NUMBER.finditer(output.content, *part.span())]

    @seeded
    @given(st.sampled_from(numbers), st.sampled_from(SPOILT))
    def check(number, word):
        assert output.fails_with(output.spoilt(number, word))

    check()


@cases([*TEXTS, OTHERS[1]])
def test_any_spoilt_number_is_a_failure_or_changes_nothing(tmp_path_factory, case):
    output = Output(tmp_path_factory, *case)

    @seeded
    @given(st.sampled_from(list(NUMBER.finditer(output.content))), st.sampled_from(SPOILT))
    def check(number, word):
        output.fails_with(output.spoilt(number, word))

    check()


@cases(BINARIES)
def test_a_nan_in_a_binary_file(tmp_path_factory, case):
    output = Output(tmp_path_factory, *case)

    @seeded
    @given(st.integers(0, len(output.content) // 8 - 2), st.sampled_from([math.nan, math.inf, -math.inf]))
    def check(index, value):
        # A Fortran record starts with its length, in four bytes.
        start = 8 * index + 4 * (case[3] == "fort.12")
        failed = output.fails_with(
            output.content[:start] + struct.pack("<d", value) + output.content[start + 8 :]
        )
        assert failed or case[3] == "fort.12"

    check()


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("EeDd"))
def test_every_number_reads_back(value, letter):
    word = f"{value:.17E}".replace("E", letter)
    assert printed(word) == to_real(word) == value
    mantissa, _, exponent = word.partition(letter)
    without_letter = f"{mantissa}{int(exponent):+04d}"
    assert to_real(without_letter) == value and math.isnan(printed(without_letter))
