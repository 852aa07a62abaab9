"""This module reads what `record.py` has recorded of each release."""

import gzip
import json

from tests.running import ROOT

FOLDER = ROOT / "tests" / "data" / "releases"
RELEASES = sorted(path.name for path in FOLDER.iterdir())


def recorded(version, name):
    """Return the `names` or the `results` of a release."""
    return json.loads(gzip.decompress((FOLDER / version / f"{name}.json.gz").read_bytes()))


def missing(old, new, place=""):
    """Return the places where the JSON `new` differs from `old`, other than by added keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(key, value, new.get(key, ...)) for key, value in old.items()]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = zip(range(len(old)), old, new, strict=True)
    else:
        return [] if old == new else [f"{place}: {old!r} became {new!r}"]
    return [found for key, was, now in pairs for found in missing(was, now, f"{place}/{key}")]
