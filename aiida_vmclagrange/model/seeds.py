"""This module derives the random seed of each job from the user's seed."""

import hashlib


def derive_seed(seed: int | str, *purpose: int | str) -> int:
    """Return a seed that is a hash of `seed` and of the words and numbers that name its `purpose`.

    It is a positive 32-bit integer, since Fortran programs take it too.
    """
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return int.from_bytes(digest[:8]) % (2**31 - 1) + 1
