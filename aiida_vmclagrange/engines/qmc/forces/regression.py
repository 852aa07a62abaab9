"""Takes from each derivative of the energy the part of its noise that the control variates explain.

The fit is linear, so the response to the cleaned B is the cleaned correction, and the two parts add up
to the best fit of the unbiased force, which the sampler never sees.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from aiida_vmclagrange.model.record import Array

_RIDGE = 1e-4
_TRAINING_PER_CONTROL, _TRAINING_BALANCE = 200, 5


def training_samples(controls: int, samples: int) -> float:
    """Of so many, those that the regression is fitted to.

    They cost double. What the noise of a fit adds falls with their number, so a long run takes a root.
    """
    return max(_TRAINING_PER_CONTROL * controls, math.sqrt(_TRAINING_BALANCE * controls * samples))


class CrossRegression:
    """Cross-fitting: even batches are cleaned with the fit to the odd ones, and the reverse.

    So no sample meets a coefficient that it helped to choose, which would bias the mean and
    shrink the error bars.
    """

    def __init__(self) -> None:
        self._halves: tuple[dict[str, Array], dict[str, Array]] = {}, {}
        self._factors: list[tuple[Array, bool]] = []
        self._batches = 0

    def fit(self, products: Sequence[dict[str, Array]]) -> None:
        """From each batch, the sums of the controls times `controls` and times each variable's estimator."""
        self._batches = len(products)
        for batch, sums in enumerate(products):
            half = self._halves[batch % 2]
            for name, values in sums.items():
                half[name] = half.get(name, 0.0) + values
        grams = (half["controls"] for half in self._halves)
        self._factors = [scipy.linalg.cho_factor(g + np.diag(_RIDGE * np.diag(g) + 1e-12)) for g in grams]

    def residuals(self, sums: dict[str, Array]) -> dict[str, Array]:
        """The walkers' `sums` with their `controls` folded into those of dE_L/dx."""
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
