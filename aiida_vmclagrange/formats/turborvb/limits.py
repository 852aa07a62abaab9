"""This module refuses what TurboRVB cannot run, or would run as another wavefunction."""

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.turborvb.cell import inscribed_radius
from aiida_vmclagrange.formats.turborvb.primitives import SHELL_CODES
from aiida_vmclagrange.formats.turborvb.pseudo import core_radius, has_potential
from aiida_vmclagrange.model.orbitals import System


def check_determinant(system: System, electrons: tuple[int, int]) -> None:
    """Raise `InputError` unless TurboRVB can take the basis, the cell and these (up, down) electrons."""
    up, down = electrons
    if not up >= down > 0:
        raise InputError("TurboRVB needs an electron of each spin, and no more down than up.")
    momentum = max(shell.momentum for shell in system.shells)
    if momentum >= len(SHELL_CODES):
        raise InputError(f"TurboRVB takes basis functions up to l = {len(SHELL_CODES) - 1}, not {momentum}.")
    if system.cell is None:
        return
    room = inscribed_radius(system.cell)
    for symbol, ecp in zip(system.symbols, system.ecps, strict=True):
        if has_potential(ecp) and core_radius(ecp) > room:
            raise InputError(
                f"TurboRVB needs a supercell: the core potential of {symbol} reaches {core_radius(ecp):.2f} "
                f"bohr, and the cell holds a sphere of only {room:.2f}."
            )


def check_form(form: str) -> None:
    """Raise `InputError` for a form of the Jastrow factor that TurboRVB lacks."""
    if form == "dtn":
        raise InputError(
            "TurboRVB has no Jastrow factor of the form dtn: take the built-in sampler, or start a new run "
            "whose 'optimize.form' is paper."
        )


def check_jastrow(system: System) -> None:
    """Raise `InputError` if a potential diverges at its nucleus, where TurboRVB would add a cusp term."""
    for symbol, charge, ecp in zip(system.symbols, system.charges, system.ecps, strict=True):
        # The terms are subtracted one by one and compared exactly, because TurboRVB does so.
        uncancelled = charge
        for coefficient, power, _ in ecp.local:
            uncancelled -= coefficient * (power == -1)
        if uncancelled != 0:
            raise InputError(
                f"The potential of {symbol} diverges at the nucleus, and there TurboRVB would add a cusp "
                "term that the stored Jastrow factor lacks: use a ccECP."
            )
