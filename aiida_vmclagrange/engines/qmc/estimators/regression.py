"""This module takes from each derivative of the energy the part of its noise that control variates explain.

The fit is linear, so the response to the cleaned B is the cleaned correction. The two parts then add up to
the best fit of the unbiased force, although the sampler never sees that force.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from aiida_vmclagrange.model.blocks import Sums, added
from aiida_vmclagrange.model.record import Array

_RIDGE = 1e-4
_TRAINING_PER_CONTROL, _TRAINING_BALANCE = 200, 5


class Products:
    """`Products` holds named matrices in `sums`, each a sum over samples of an outer product."""

    def __init__(self) -> None:
        self.sums: Sums = {}

    def add(self, name: str, left: Array, right: Array) -> None:
        """Add `left @ right.T` in place. Both are (component, sample), and `right` sets the precision."""
        if name not in self.sums:
            self.sums[name] = np.zeros((len(left), len(right)), right.dtype, order="F")
        multiply, left = scipy.linalg.get_blas_funcs("gemm", [right]), np.asfortranarray(left, right.dtype)
        multiply(1.0, left, right.T, 1.0, self.sums[name], overwrite_c=True)


class CrossRegression:
    """A `CrossRegression` fits so many `controls` to each target, and cleans the walkers' sums with that fit.

    Even batches are cleaned with the fit to the odd ones, and the reverse. So no sample meets a coefficient
    that it helped to choose, which would bias the mean and shrink the error bars.
    """

    def __init__(self, controls: int) -> None:
        self._halves: list[Sums] = [{}, {}]
        self._factors: list[tuple[Array, bool]] = []
        self._controls, self._batches = controls, 0

    def training_samples(self, samples: int) -> float:
        """Return how many of a run's first `samples` the regression should be fitted to.

        Those cost double. The noise that a fit adds falls with their number, so in a long run they grow as
        the square root of all samples.
        """
        balanced = math.sqrt(_TRAINING_BALANCE * self._controls * samples)
        return max(_TRAINING_PER_CONTROL * self._controls, balanced)

    def fit(self, products: Sequence[Sums]) -> None:
        """Add one round to the fit.

        `products` holds for each batch the control variates times themselves, as `controls` (control,
        control), and times each target, as (control, component) under the target's name.
        """
        self._batches = len(products)
        for batch, sums in enumerate(products):
            self._halves[batch % 2] = added(self._halves[batch % 2], sums)
        grams = (half["controls"] for half in self._halves)
        self._factors = [scipy.linalg.cho_factor(g + np.diag(_RIDGE * np.diag(g) + 1e-12)) for g in grams]

    def residuals(self, sums: Sums) -> Sums:
        """Return the `sums` with the fitted multiple of their `controls` taken off each target's `x_local`.

        The first axis of each sum runs over the walkers or blocks of one batch after another.
        """
        result = {name: values.copy() for name, values in sums.items() if name != "controls"}
        parities = np.arange(self._batches).repeat(len(sums["controls"]) // self._batches) % 2
        for parity, (half, factor) in enumerate(zip(self._halves, self._factors, strict=True)):
            others = parities != parity
            solved = scipy.linalg.cho_solve(factor, sums["controls"][others].T).T
            for variable in half.keys() - {"controls"}:
                products = half[variable]
                # The Jastrow factor's gradient and the neighbours have no such term of their own.
                local = result.setdefault(f"{variable}_local", np.zeros((len(others), products.shape[1])))
                local[others] -= (solved.astype(products.dtype) @ products).reshape(-1, *local.shape[1:])
        return result
