"""This module reads the fields of a TREXIO file that make up a determinant into a dictionary."""

import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import trexio

Fields = dict[str, Any]

_GROUPS = {
    "metadata": "code",
    "nucleus": "label charge coord",
    "cell": "a b c",
    "pbc": "periodic k_point_num",
    "electron": "up_num dn_num",
    "basis": "type nucleus_index shell_ang_mom shell_factor r_power shell_index exponent coefficient"
    " prim_factor exponent_im coefficient_im oscillation_arg",
    "ecp": "z_core max_ang_mom_plus_1 nucleus_index ang_mom coefficient power exponent",
    "ao": "cartesian shell normalization",
    "mo": "type coefficient coefficient_im occupation spin energy",
    "determinant": "num",
    "csf": "num",
    "jastrow": "type",
}


def read_fields(path: Path) -> Fields:
    """Return the fields that the file has, by TREXIO's names. The text back end is a folder.

    The k-point is left out, since the files of our own jobs are always at the Gamma point.
    """
    names = [f"{group}_{name}" for group, members in _GROUPS.items() for name in members.split()]
    with trexio.File(str(path), "r", trexio.TREXIO_TEXT if path.is_dir() else trexio.TREXIO_HDF5) as file:
        fields = {n: getattr(trexio, f"read_{n}")(file) for n in names if getattr(trexio, f"has_{n}")(file)}
        if fields.get("determinant_num") == 1:
            bits = trexio.read_determinant_list(file, 0, 1)[0][0]
            fields["determinant"] = trexio.to_orbital_list_up_dn(trexio.get_int64_num(file), bits)
    return fields


def _read_k_points(path: Path) -> Fields:
    """Return the field `pbc_k_point` with one row for each k-point, if the file has it.

    TREXIO stored one vector up to 2.5, and stores a list of them since 2.6. Each release of the library
    refuses the other's shape, so this field is read without it.
    """
    import h5py  # It is slow to import, and only the process of `read_in_subprocess` needs it.

    if path.is_dir():
        text = (path / "pbc.txt").read_text() if (path / "pbc.txt").exists() else ""
        found = re.search(r"^pbc_k_point\n((?:(?!pbc_).*\n)*)", text, re.MULTILINE)
        values = np.array(found[1].split() if found else (), dtype=float)
    else:
        with h5py.File(path, "r") as file:
            values = np.array(file.get("pbc/pbc_k_point", ()))
    return {"pbc_k_point": values.reshape(-1, 3)} if values.size else {}


def read_in_subprocess(path: Path) -> Fields | None:
    """Read another program's file, with its k-points, in a process of its own.

    The result is None for a damaged file, on which TREXIO's C library may print a stack or end the process.
    """
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "fields"
        command = [sys.executable, "-P", __file__, str(path), str(result)]
        failed = subprocess.run(command, capture_output=True, check=False).returncode
        return None if failed else pickle.loads(result.read_bytes())


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    target.write_bytes(pickle.dumps(read_fields(source) | _read_k_points(source)))
