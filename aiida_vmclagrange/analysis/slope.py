"""This module tests whether the forces along a scan are the slope of the energies along it."""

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
# To confirm a correction, the biased force's chi-squared must be larger by this much: odds of 20 to 1.
_CLEAR_MARGIN = 6.0


@dataclass(frozen=True)
class Scan:
    """A `Scan` holds energies and forces at increasing values of a coordinate x, in atomic units.

    The SCF energies have no noise and nearly the shape of the QMC energies. So a curve through them, the
    baseline, is subtracted, and only the smooth remainder is fitted.

    Attributes:
        coordinates: The values of x (point,), in bohr or for a volume in bohr^3.
        power: All curves are Legendre series in `x**power`.
        scf_energies: The SCF energies (point,).
        values: The energy, the biased `-dE/dx` and the unbiased `-dE/dx`, as (point, 3).
        covariance: The sampling's covariance of `values` (point, 3, point, 3).
        allowance: A covariance of that shape for systematic errors, or 0. Fits and tests add it.
    """

    coordinates: Array
    power: float
    scf_energies: Array
    values: Array
    covariance: Array
    allowance: Array | float = 0.0

    def propagated(self, operators: dict[int, Array]) -> Array:
        """Return the covariance of `sum(operators[column] @ values[:, column])`, with the allowance."""
        whole = self.covariance + self.allowance
        terms = (a @ whole[:, i, :, j] @ b.T for i, a in operators.items() for j, b in operators.items())
        return sum(terms, np.zeros(()))

    @property
    def highest_degree(self) -> int:
        """The highest degree of a polynomial that is fitted to this scan."""
        return min(len(self.coordinates) - 1, _HIGHEST_DEGREE)

    def terms(self, degree: int, at: Array) -> tuple[Array, Array]:
        """Return the polynomials up to `degree` and their `-d/dx`, each (x, degree + 1), `at` values of x."""
        first, last = self.coordinates[[0, -1]] ** self.power
        reduced = (2 * at**self.power - first - last) / (last - first)
        inner = 2 * self.power * at ** (self.power - 1) / (last - first)
        slopes = legvander(reduced, degree - 1) @ legder(np.eye(degree + 1))
        return legvander(reduced, degree), -slopes * inner[:, None]

    @property
    def baseline_weights(self) -> Array:
        """The coefficients of the polynomials in the least-squares fit to the SCF energies."""
        terms = self.terms(self.highest_degree, self.coordinates)[0]
        return np.linalg.lstsq(terms, self.scf_energies, rcond=None)[0]

    def baseline(self, at: Array) -> tuple[Array, Array]:
        """Return the curve through the SCF energies and its `-d/dx`, `at` some values of x."""
        energies, forces = self.terms(self.highest_degree, at)
        return energies @ self.baseline_weights, forces @ self.baseline_weights

    def remainders(self) -> Array:
        """Return `values` less the baseline, as (point, 3)."""
        energies, forces = self.baseline(self.coordinates)
        return self.values - np.column_stack([energies, forces, forces])


def independent_scan(
    coordinates: Array,
    power: float,
    scf_energies: Array,
    means: Sequence[Array],
    covariances: Sequence[Array],
) -> Scan:
    """Return the `Scan` of points that were sampled independently.

    `means` has each point's row of `Scan.values`, and `covariances` the covariance (3, 3) of each row. The
    other arguments are the attributes of `Scan`.
    """
    values = np.array(means)
    covariance = scipy.linalg.block_diag(*covariances).reshape(values.shape * 2)
    return Scan(coordinates, power, scf_energies, values, covariance)


class _Fit(NamedTuple):
    """A `_Fit` has the `weights` of the polynomials, and the `operator` that takes the values to them."""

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
    """Fit one column of the values by generalised least squares. A fit of forces has no constant term."""
    energies, forces = scan.terms(degree, scan.coordinates)
    terms = forces[:, 1:] if column else energies
    values = scan.remainders()[:, column]
    whitening = np.linalg.inv(np.linalg.cholesky(scan.propagated({column: np.eye(len(values))})))
    operator = np.linalg.pinv(whitening @ terms) @ whitening
    weights = operator @ values
    misfit = float(np.sum((whitening @ (values - terms @ weights)) ** 2))
    return _Fit(operator, weights, misfit, len(values) - len(weights))


def _degree(scan: Scan) -> int:
    """Return the lowest degree that fits each of the three columns on its own."""
    for degree in range(_FIRST_DEGREE, scan.highest_degree):
        fits = [_fit(scan, column, degree) for column in range(3)]
        if min(_p_value(fit.chi_squared, fit.dof) for fit in fits) > _POOR_FIT:
            return degree
    return scan.highest_degree


def _test(scan: Scan, column: int) -> dict[str, Any]:
    """Return the chi-squared test between the fit to the energies and the fit to one column of forces.

    Both take the highest degree, since a stiffer form, or one chosen from the noise, rejects correct forces
    too often. `offset` is the constant by which the forces lie above the slope of the energies.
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
    """Return each energy less the integral of the fitted forces, relative to the weighted mean of those."""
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
    """Return the fit to the energies alone and its `-d/dx`, `at` some values of x."""
    fit = _fit(scan, 0, degree)
    energy, force = (
        Estimate(base + terms @ fit.weights, np.sqrt(np.diag(scan.propagated({0: terms @ fit.operator}))))
        for base, terms in zip(scan.baseline(at), scan.terms(degree, at), strict=True)
    )
    return energy, force


def compare_with_slope(scan: Scan, quantity: str) -> dict[str, Any]:
    """Test the biased and the unbiased `-dE/dx` of a scan against the slope of its energies.

    `quantity` is the name of `-dE/dx`, which is "force" or "pressure".

    Returns:
        The JSON of the study, in atomic units: the measured `points`, the `fit` to the energies, the `tests`
        of both forces, and a `verdict` ("confirmed", "failed" or "undecided") with its `reason`.
    """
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
