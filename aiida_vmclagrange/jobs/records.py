"""Records as `.npz` files, the form in which the embedded engines take and give them."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aiida_vmclagrange.errors import OutputCutShort
from aiida_vmclagrange.model.record import Record


def write_record(path: Path, record: Record) -> None:
    arrays: dict[str, Any] = {"attributes": np.array(json.dumps(record.attributes)), **record.arrays}
    # A job that is killed while it writes keeps its previous checkpoint.
    partial = path.with_suffix(".part.npz")
    with partial.open("wb") as stream:
        np.savez(stream, **arrays)
        stream.flush()
        os.fsync(stream.fileno())  # after a power cut the new name could otherwise hold an empty file
    partial.replace(path)


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as stream, np.load(stream) as archive:
            arrays = dict(archive)
        return Record(json.loads(arrays.pop("attributes").item()), arrays).require_finite()
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise OutputCutShort(f"{path.name} cannot be read") from error
