"""The script that sums `fort.12` keeps up with TurboRVB's own records while they are being written."""

import gzip
import os
import struct
import subprocess
from importlib.resources import files

import numpy as np

from aiida_vmclagrange.formats.turborvb import names
from tests.running import wait_until
from tests.scenarios import RECORDINGS

RECORDS = gzip.decompress((RECORDINGS / "jastrow" / "2" / "out" / "fort.12.gz").read_bytes())
STRIDE = struct.unpack_from("<i", RECORDS)[0] + 8
COUNT, WARM_UP, BURST = len(RECORDS) // STRIDE, 40, 30


def follow(folder, most_bytes, pause):
    """Return the rows of the blocks without their seconds, and the most bytes that the records took."""
    folder.mkdir()
    script = files("aiida_vmclagrange.formats.turborvb") / names.REDUCER
    rule = names.RECORDS, names.BLOCKS, names.OVER, WARM_UP, COUNT - WARM_UP, 16, 16, most_bytes
    taken = 0
    with (
        (folder / names.RECORDS).open("wb", buffering=0) as stream,
        subprocess.Popen(["perl", script, *map(str, rule)], cwd=folder) as reducer,
    ):
        for start in range(0, COUNT, BURST):
            stream.write(RECORDS[start * STRIDE : (start + BURST) * STRIDE])
            taken = max(taken, 512 * os.fstat(stream.fileno()).st_blocks)
            if pause and start + BURST <= COUNT:
                wait_until(lambda: os.fstat(stream.fileno()).st_size == 0, 20)
        (folder / names.OVER).touch()
    assert reducer.returncode == 0 and not (folder / names.RECORDS).exists()
    return np.fromfile(folder / names.BLOCKS, "<f8", offset=8).reshape(16, -1)[:, 1:], taken


def test_records_that_are_summed_leave_the_disk_and_the_blocks_stay_the_same(tmp_path):
    whole, all_bytes = follow(tmp_path / "whole", 2**40, pause=False)
    bounded, taken = follow(tmp_path / "bounded", BURST * STRIDE, pause=True)
    np.testing.assert_array_equal(bounded, whole)
    assert whole[:, 0].sum() == COUNT - WARM_UP
    assert taken < 2 * BURST * STRIDE < all_bytes / 4
