"""This module stores records as `.npz` files, the form in which embedded engines take and give their data."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aiida_vmclagrange.errors import OutputCutShort
from aiida_vmclagrange.model.record import Record


def write_record(path: Path, record: Record) -> None:
    """Write `record` to `path` atomically, so that a job that is killed meanwhile keeps the previous file."""
    arrays: dict[str, Any] = {"attributes": np.array(json.dumps(record.attributes)), **record.arrays}
    partial = path.with_suffix(".part.npz")
    with partial.open("wb") as stream:
        np.savez(stream, **arrays)
        stream.flush()
        os.fsync(stream.fileno())  # Otherwise a power cut could leave an empty file under the new name.
    partial.replace(path)


def read_record(path: Path) -> Record:
    """Return the record in the file `path`.

    Raises:
        OutputCutShort: If the file is missing or damaged.
        NotFinite: If the record holds a NaN or an infinity.
    """
    try:
        with path.open("rb") as stream, np.load(stream) as archive:
            arrays = dict(archive)
        return Record(json.loads(arrays.pop("attributes").item()), arrays).require_finite()
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise OutputCutShort(f"{path.name} cannot be read") from error
