"""This module holds what the checks of a converged SCF have found, and the warnings that follow from it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Self

from aiida_vmclagrange.errors import NoGap
from aiida_vmclagrange.model.record import Json

# A crystal needs at least this gap, in hartree, because the response grows as the inverse of the gap.
SMALLEST_GAP = 0.005

_UNSTABLE = {
    "internal": "The SCF solution is unstable: a lower one of the same kind exists, but was not reached. "
    "Do not use the forces. Raise scf.max_iterations, or try another functional.",
    "unrestricted": "The restricted SCF solution is unstable towards an unrestricted one. "
    "Check the spin: one closed-shell determinant may describe this state poorly.",
    "complex": "The SCF solution is unstable towards complex orbitals. "
    "One real determinant may describe this state poorly.",
}
_DROPPED = (
    "The basis is linearly dependent, so the SCF dropped {count} of its functions. "
    "The energy has a small step between geometries at which that count differs."
)


def require_gap(gap: float) -> None:
    """Raise `NoGap` if a crystal's `gap` between occupied and empty levels, in hartree, is too small."""
    if gap < SMALLEST_GAP:
        raise NoGap(
            f"its highest occupied and lowest empty levels are {gap:.4f} hartree apart. One determinant "
            "cannot describe a metal or a partly filled shell, and its orbitals have no derivative there"
        )


def is_unstable(curvature: float) -> bool:
    """Return whether an eigenvalue of the orbital Hessian, in hartree, is negative beyond its precision."""
    return curvature < -1e-5


@dataclass(frozen=True)
class ScfChecks:
    """An `ScfChecks` holds the results of the stability analysis and of the test for linear dependence.

    Attributes:
        curvatures: The lowest eigenvalue of the orbital Hessian in hartree, for each kind of rotation that
            was tested: "internal", "unrestricted" or "complex".
        lowered_by: The energy that following instabilities has gained over the first solution, in hartree.
        dropped_functions: The number of linearly dependent combinations that were dropped from the basis.
    """

    curvatures: dict[str, float]
    lowered_by: float
    dropped_functions: int

    @property
    def instabilities(self) -> list[str]:
        """The kinds of orbital rotation that would lower the energy."""
        return [kind for kind in _UNSTABLE if is_unstable(self.curvatures.get(kind, 0.0))]

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user about instabilities and dropped functions."""
        dropped = [_DROPPED.format(count=self.dropped_functions)] if self.dropped_functions else []
        return [_UNSTABLE[kind] for kind in self.instabilities] + dropped

    def as_json(self) -> Json:
        """Return the checks in the form that a node stores as its attribute `scf_checks`."""
        return asdict(self)

    @classmethod
    def stored_in(cls, attributes: Mapping[str, Json]) -> Self | None:
        """Return the checks in a node's `attributes`, or None, as for CP2K or an old release."""
        if not (found := attributes.get("scf_checks")):
            return None
        return cls(found["curvatures"], found["lowered_by"], found["dropped_functions"])
