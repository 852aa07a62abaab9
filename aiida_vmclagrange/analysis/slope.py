"""Whether forces along a scan are the slope of the energies along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legder, legvander
from scipy.special import chdtrc

from aiida_vmclagrange.model.forces import Estimate
from aiida_vmclagrange.model.record import Array

FEWEST_POINTS = 5
TESTED = ("biased", "unbiased")

_HIGHEST_DEGREE = 8
_FIRST_DEGREE = 2
_POOR_FIT = 0.05
_SIGNIFICANCE = 0.01
# By how much the biased force's chi-squared must be the larger: odds of 20 to 1.
_CLEAR_MARGIN = 6.0


@dataclass(frozen=True)
class Scan:
    """Results at increasing values of a coordinate x.

    `values` (point, 3) holds the energy, then the biased and the unbiased `-dE/dx`, and `covariance`
    (point, 3, point, 3) is theirs. Fits and tests add the `allowance` to it, for errors that are no noise.

    Curves are polynomials in `x**power`. `scf_energies` have no noise and nearly the shape of the energies,
    so only the smooth difference from them is fitted to the noise.
    """

    coordinates: Array
    power: float
    scf_energies: Array
    values: Array
    covariance: Array
    allowance: Array | float = 0.0

    def propagated(self, operators: dict[int, Array]) -> Array:
        """The covariance of a sum of operators, each of which acts on one column of the values."""
        whole = self.covariance + self.allowance
        terms = (a @ whole[:, i, :, j] @ b.T for i, a in operators.items() for j, b in operators.items())
        return sum(terms, np.zeros(()))

    @property
    def highest_degree(self) -> int:
        return min(len(self.coordinates) - 1, _HIGHEST_DEGREE)

    def terms(self, degree: int, at: Array) -> tuple[Array, Array]:
        """The polynomials up to `degree` as columns, and their `-d/dx`."""
        first, last = self.coordinates[[0, -1]] ** self.power
        reduced = (2 * at**self.power - first - last) / (last - first)
        inner = 2 * self.power * at ** (self.power - 1) / (last - first)
        slopes = legvander(reduced, degree - 1) @ legder(np.eye(degree + 1))
        return legvander(reduced, degree), -slopes * inner[:, None]

    @property
    def baseline_weights(self) -> Array:
        terms = self.terms(self.highest_degree, self.coordinates)[0]
        return np.linalg.lstsq(terms, self.scf_energies, rcond=None)[0]

    def baseline(self, at: Array) -> tuple[Array, Array]:
        """A curve through the SCF energies, and its `-d/dx`."""
        energies, forces = self.terms(self.highest_degree, at)
        return energies @ self.baseline_weights, forces @ self.baseline_weights

    def remainders(self) -> Array:
        """`values` less the baseline."""
        energies, forces = self.baseline(self.coordinates)
        return self.values - np.column_stack([energies, forces, forces])


def independent_scan(
    coordinates: Array,
    power: float,
    scf_energies: Array,
    means: Sequence[Array],
    covariances: Sequence[Array],
) -> Scan:
    """A point has its row of the values, and their covariance."""
    values = np.array(means)
    covariance = scipy.linalg.block_diag(*covariances).reshape(values.shape * 2)
    return Scan(coordinates, power, scf_energies, values, covariance)


class _Fit(NamedTuple):
    """`operator` turns values at the points into the `weights` of the polynomials."""

    operator: Array
    weights: Array
    chi_squared: float
    dof: int


def _p_value(chi_squared: float, dof: int) -> float:
    return float(chdtrc(dof, chi_squared)) if dof else 1.0


def _scored(chi_squared: float, dof: int) -> dict[str, Any]:
    probability = _p_value(chi_squared, dof)
    return {"chi_squared": chi_squared, "degrees_of_freedom": dof, "p_value": probability}


def _fit(scan: Scan, column: int, degree: int) -> _Fit:
    """Generalised least squares for one column of the values. Forces do not fix the constant."""
    energies, forces = scan.terms(degree, scan.coordinates)
    terms = forces[:, 1:] if column else energies
    values = scan.remainders()[:, column]
    whitening = np.linalg.inv(np.linalg.cholesky(scan.propagated({column: np.eye(len(values))})))
    operator = np.linalg.pinv(whitening @ terms) @ whitening
    weights = operator @ values
    misfit = float(np.sum((whitening @ (values - terms @ weights)) ** 2))
    return _Fit(operator, weights, misfit, len(values) - len(weights))


def _degree(scan: Scan) -> int:
    """The lowest that fits the energies and the forces, each on their own."""
    for degree in range(_FIRST_DEGREE, scan.highest_degree):
        fits = [_fit(scan, column, degree) for column in range(3)]
        if min(_p_value(fit.chi_squared, fit.dof) for fit in fits) > _POOR_FIT:
            return degree
    return scan.highest_degree


def _test(scan: Scan, column: int) -> dict[str, Any]:
    """The chi-squared between the curve through the energies and the curve that the forces imply.

    Both take the highest degree: a stiffer form, or one chosen from the noise, fails right forces too
    often. `offset` is the constant by which the forces lie above the slope.
    """
    degree = scan.highest_degree
    energies, forces = _fit(scan, 0, degree), _fit(scan, column, degree)
    difference = forces.weights - energies.weights[1:]
    # Energy and force at a point come from the same samples, so their covariance enters.
    covariance = scan.propagated({0: -energies.operator[1:], column: forces.operator})
    precision, constant = np.linalg.inv(covariance), forces.operator.sum(axis=1)
    variance = 1 / float(constant @ precision @ constant)
    offset = variance * float(constant @ precision @ difference)
    scored = _scored(float(difference @ precision @ difference), degree)
    p_value = min(scored["p_value"], _p_value(offset**2 / variance, 1))
    misses = p_value < _SIGNIFICANCE / 2
    return scored | {"offset": {"value": offset, "error": variance**0.5}, "misses": misses}


def _mismatch(scan: Scan, column: int) -> dict[str, list[float]]:
    """Each energy less the curve that the forces integrate to, about their weighted mean."""
    terms = scan.terms(scan.highest_degree, scan.coordinates)[0][:, 1:]
    precisions = 1 / np.diag(scan.covariance[:, 0, :, 0])
    centring = np.eye(len(terms)) - precisions / precisions.sum()
    operators = {0: centring, column: -centring @ terms @ _fit(scan, column, scan.highest_degree).operator}
    left = sum((operator @ scan.remainders()[:, own] for own, operator in operators.items()), np.zeros(()))
    errors = np.sqrt(np.diag(scan.propagated(operators)))
    return {"mismatch": left.tolist(), "mismatch_error": errors.tolist()}


def _verdict(scan: Scan, tests: dict[str, Any]) -> tuple[str, str]:
    biased, unbiased = tests["biased"], tests["unbiased"]
    forces_alone = _fit(scan, 2, scan.highest_degree)
    if _p_value(forces_alone.chi_squared, forces_alone.dof) < _SIGNIFICANCE:
        return "undecided", (
            "No smooth curve fits the unbiased {quantity} within its errors, so nothing can be told. "
            "Take more points or a shorter range, and check that the SCF stays in one state."
        )
    if unbiased["misses"]:
        return "failed", (
            "The unbiased {quantity} misses the slope of the energy. Correct results do that in one scan "
            "of a hundred; else check that the SCF stays in one state, and run `validate fdm`."
        )
    if biased["misses"] and biased["chi_squared"] > unbiased["chi_squared"] + _CLEAR_MARGIN:
        reason = "The unbiased {quantity} lies on the slope of the energy; the biased one misses it."
        return "confirmed", reason
    return "undecided", (
        "The statistics cannot tell: the unbiased {quantity} agrees with the slope of the energy, but so "
        "might the biased one. Smaller error bars or a longer range would decide."
    )


def _fitted_curves(scan: Scan, degree: int, at: Array) -> tuple[Estimate, Estimate]:
    """The fit to the energies alone, and its `-d/dx`."""
    fit = _fit(scan, 0, degree)
    energy, force = (
        Estimate(base + terms @ fit.weights, np.sqrt(np.diag(scan.propagated({0: terms @ fit.operator}))))
        for base, terms in zip(scan.baseline(at), scan.terms(degree, at), strict=True)
    )
    return energy, force


def compare_with_slope(scan: Scan, quantity: str) -> dict[str, Any]:
    """The points, the fit, the tests and the verdict as plain data. `quantity` names `-dE/dx`."""
    degree = _degree(scan)
    fit = _fit(scan, 0, degree)
    tests = {part: _test(scan, column) | _mismatch(scan, column) for column, part in enumerate(TESTED, 1)}
    verdict, reason = _verdict(scan, tests)
    errors = np.sqrt(np.einsum("pipi->pi", scan.covariance))
    measured = {
        name: Estimate(scan.values[:, column], errors[:, column]).as_json()
        for column, name in enumerate(("energy", *TESTED))
    }
    dense = np.linspace(scan.coordinates[0], scan.coordinates[-1], 61)
    energy, slope = _fitted_curves(scan, degree, dense)
    return {
        "quantity": quantity,
        "points": {
            "coordinate": scan.coordinates.tolist(),
            **measured,
            "slope": _fitted_curves(scan, degree, scan.coordinates)[1].as_json(),
        },
        "fit": {
            "degree": degree,
            **_scored(fit.chi_squared, fit.dof),
            "coordinate": dense.tolist(),
            "energy": energy.as_json(),
            "slope": slope.as_json(),
        },
        "tests": tests,
        "verdict": verdict,
        "reason": reason.format(quantity=quantity),
    }
