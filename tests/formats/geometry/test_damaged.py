"""A damaged file of any kind gives a structure or one sentence, and never a traceback."""

import contextlib
import re

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from tests.formats.geometry import test_ase_readers, test_decks, test_logs, test_molfile, test_nuclei

FILES = [
    *test_decks.IN_ANGSTROM.items(),
    *test_decks.IN_BOHR.items(),
    *test_nuclei.DEUTERATED.items(),
    *test_nuclei.FIXED.items(),
    *test_ase_readers.FILES.items(),
    *test_decks.Z_MATRICES.items(),
    *test_decks.CRYSTALS.items(),
    *(("a.log", log(0, 3, 1.0, 1.1)) for log in (test_logs.gaussian, test_logs.orca)),
    *(("a.sdf", test_molfile.record("[O][O-]", v3000)) for v3000 in (False, True)),
]
STRAYS = [
    "",
    "\n",
    "0",
    "-1",
    "99999",
    "1e999",
    "1/0",
    "x",
    "*",
    "=",
    "(",
    "()",
    ",",
    ";",
    "$end",
    "end",
    "&END",
    "é",
    '""',
]


@settings(derandomize=True, max_examples=900, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(FILES), st.data())
def test_no_damage_ends_in_a_traceback(read, file, data):
    name, text = file
    pieces = re.split(r"(\s+)", text)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(pieces) - 1))
        pieces[start : start + data.draw(st.sampled_from([1, 1, 3, 8, 999]))] = [
            data.draw(st.sampled_from(STRAYS))
        ]
    with contextlib.suppress(InputError):
        atoms = read("".join(pieces), name)
        assert len(atoms) and all(isinstance(value, int) for value in chosen_state(atoms, {}).values())
