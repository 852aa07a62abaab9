"""This script replaces CP2K or TurboRVB, as `playback.py SCENARIO_FOLDER COUNTER_FILE` in a job's folder.

It gives what the real program wrote for the scenario's next job, but only if the input is the same.
"""

import gzip
import math
import re
import struct
import sys
from pathlib import Path

LOGS = ("aiida.out", "turborvb.out")
NUMBER = re.compile(r"[+-]?(\d+\.\d*|\.\d+)(e[+-]?\d+)?")


def _fortran_values(content):
    values = []
    while content:
        (length,) = struct.unpack_from("<i", content)
        record, content = content[4 : 4 + length], content[8 + length :]
        # The five records of integers come first.
        values.append(record if len(values) < 5 else struct.unpack(f"<{length // 8}d", record))
    return values[:5] + [number for record in values[5:] for number in record]


def _values(name, content):
    if name.endswith(".wfn"):
        return _fortran_values(content)
    return [float(word) if NUMBER.fullmatch(word) else word for word in content.decode().split()]


def same_input(name, ours, recorded):
    """Return whether two inputs agree word for word, except in the last digits of their real numbers."""
    ours, recorded = _values(name, ours), _values(name, recorded)
    return len(ours) == len(recorded) and all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-7) if type(a) is type(b) is float else a == b
        for a, b in zip(ours, recorded, strict=True)
    )


def main(scenario, counter):
    with counter.open("a") as stream:
        job = scenario / str(stream.tell())
        stream.write(".")
    if not job.is_dir():
        sys.exit(f"ERROR: {scenario.name} has no recording of job {job.name}")
    for path in (job / "in").iterdir():
        if not same_input(path.stem, Path(path.stem).read_bytes(), gzip.decompress(path.read_bytes())):
            sys.exit(f"ERROR: {path.stem} differs from the recorded input; renew the recordings")
    for path in (job / "out").iterdir():
        content = gzip.decompress(path.read_bytes())
        if path.stem in LOGS:
            sys.stdout.buffer.write(content)
        else:
            Path(path.stem).write_bytes(content)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
