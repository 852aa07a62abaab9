"""This module gives O = d ln Psi / dp for the Jastrow factor's parameters p that belong to no atom.

The kernels differentiate by the numbers of the tables, and a matrix then leads to the parameters. Those *raw*
derivatives are first the pair polynomial's, as (source, spin, n), and then one for each coefficient that has
`Entries`. A source is the constant or a profile of an element. One more n than the polynomial has stands for
dy/d ln F.
"""

from typing import NamedTuple

import numpy as np

from aiida_vmclagrange.engines.qmc.boundary.protocol import Boundary
from aiida_vmclagrange.engines.qmc.simd.algebra import add_to, clear, dot, plus, times, vector
from aiida_vmclagrange.engines.qmc.simd.compiled import inlined, kernel, routine
from aiida_vmclagrange.engines.qmc.simd.lanes import Lanes, Vector, as_lanes, sqrt
from aiida_vmclagrange.engines.qmc.wavefunction.jastrow_tables import ONE_BODY, PAIR, Entries, PairPolynomial
from aiida_vmclagrange.engines.qmc.wavefunction.many_body import add_up
from aiida_vmclagrange.engines.qmc.wavefunction.pair_polynomial import relative_spin
from aiida_vmclagrange.engines.qmc.wavefunction.pair_variable import by_decay, variable
from aiida_vmclagrange.engines.qmc.wavefunction.profiles import profiles_at
from aiida_vmclagrange.engines.qmc.wavefunction.trial import Wavefunction
from aiida_vmclagrange.model.record import Array


class _Work(NamedTuple):
    sources: Array  # (electron, source)
    moments: Array  # (electron, spin and n)
    totals: Array  # (spin, function): the sums of chi over the up and the down electrons


class _Sparse(NamedTuple):
    """A `_Sparse` matrix lists the row, the column and the value of each element that is not zero."""

    rows: Array
    columns: Array
    values: Array


class _Derivatives(NamedTuple):
    """`_Derivatives` holds raw derivatives or O, with gradients for no particle if those are not wanted."""

    values: Array  # (derivative, 1)
    electrons: Array  # (derivative, electron, 3)
    nuclei: Array  # (derivative, atom, 3)


@inlined
def _add_sources(boundary: Boundary, pair: PairPolynomial, kinds: Array, point: Vector, out: Array) -> None:
    out[0], images = 1.0, boundary.images_within(pair.reach)
    for atom in range(len(kinds)):
        nearest = boundary.displacement(point, vector(pair.centres, atom))
        for image in range(images):
            values = profiles_at(pair, boundary.image(nearest, image))[0]
            for k in range(3):
                out[1 + 3 * kinds[atom] + k] += values[k]


@inlined
def _add_moment(work: _Work, i: int, j: int, moment: int, value: Lanes, slope: Vector, out: Array) -> None:
    work.moments[i, moment] += value
    work.moments[j, moment] += value
    for source in range(work.sources.shape[1] if out.size else 0):
        raw, both = source * work.moments.shape[1] + moment, work.sources[i, source] + work.sources[j, source]
        add_to(out[raw], i, both, slope)
        add_to(out[raw], j, -both, slope)


@routine
def _add_pairs(boundary: Boundary, pair: PairPolynomial, positions: Array, work: _Work, out: Array) -> None:
    """Add up the moments, and add to `out` (raw, electron, 3) the gradients at fixed sources."""
    images, count = boundary.pair_images(), work.moments.shape[1] // 2
    for i in range(len(positions)):
        for j in range(i):
            nearest = boundary.displacement(vector(positions, i), vector(positions, j))
            first = count * relative_spin(pair, i, j)
            for image in range(images):
                x = boundary.image(nearest, image)
                r = sqrt(dot(x, x))
                (y, y1, _, _), lower, direction = variable(boundary, pair, r), 1.0, times(1 / r, x)
                for n in range(count - 1):
                    _add_moment(work, i, j, first + n, lower * y, times((n + 1) * lower * y1, direction), out)
                    lower *= y
                value, slope = by_decay(boundary, pair, r)
                _add_moment(work, i, j, first + count - 1, value, times(slope, direction), out)


@routine
def _add_slopes_of_sources(
    boundary: Boundary,
    pair: PairPolynomial,
    kinds: Array,
    positions: Array,
    moments: Array,
    out: _Derivatives,
) -> None:
    images = boundary.images_within(pair.reach)
    for i in range(len(positions)):
        for atom in range(len(kinds)):
            nearest = boundary.displacement(vector(positions, i), vector(pair.centres, atom))
            wide = middle = tight = times(0.0, nearest)
            for image in range(images):
                x = boundary.image(nearest, image)
                a, b, c = profiles_at(pair, x)[1]
                wide, middle, tight = plus(wide, a, x), plus(middle, b, x), plus(tight, c, x)
            for k, slope in enumerate((wide, middle, tight)):
                for moment in range(moments.shape[1]):
                    raw = (1 + 3 * kinds[atom] + k) * moments.shape[1] + moment
                    add_to(out.electrons[raw], i, moments[i, moment], slope)
                    add_to(out.nuclei[raw], atom, -moments[i, moment], slope)


@routine
def _add_entries(
    entries: Entries,
    owners: Array,
    ups: int,
    chi: Array,
    chi_gradients: Array,
    totals: Array,
    out: _Derivatives,
) -> None:
    add_up(chi[:ups], totals[0])
    add_up(chi[ups:], totals[1])
    for entry in range(len(entries.weights)):
        (raw, table, row), column = vector(entries.places, entry), entries.places[entry, 3]
        weight, total = entries.weights[entry], 0.0
        for i in range(len(chi)):
            partner = totals[int(i < ups), column]
            if table == PAIR:
                partner = totals[0, column] + totals[1, column] - chi[i, column]
            elif table == ONE_BODY:
                partner = 1.0
            total += partner * chi[i, row]
            if out.electrons.size:
                add_to(out.electrons[raw], i, weight * partner, vector(chi_gradients[i], row))
                add_to(out.nuclei[raw], owners[row], -weight * partner, vector(chi_gradients[i], row))
        out.values[raw, 0] += (weight if table == ONE_BODY else 0.5 * weight) * total


@routine
def _combine(matrix: _Sparse, raws: Array, out: Array) -> None:
    """Set `out = matrix @ raws`, along the first axis of both."""
    clear(out)
    for element in range(len(matrix.values)):
        target, source = out[matrix.rows[element]].flat, raws[matrix.columns[element]].flat
        for index in range(out[0].size):
            target[index] += matrix.values[element] * source[index]


@kernel
def _evaluate(
    boundary: Boundary,
    pair: PairPolynomial,
    kinds: Array,
    entries: Entries,
    owners: Array,
    matrix: _Sparse,
    all_positions: Array,
    chi: Array,
    chi_gradients: Array,
    memory: _Work,
    raw_memory: _Derivatives,
    results: _Derivatives,
) -> None:
    work, raws, out = as_lanes(memory), as_lanes(raw_memory), as_lanes(results)
    for group in range(len(all_positions)):
        positions = as_lanes(all_positions)[group]
        clear(work.sources)
        clear(work.moments)
        clear(raws.values)
        clear(raws.electrons)
        clear(raws.nuclei)
        for i in range(len(positions)):
            _add_sources(boundary, pair, kinds, vector(positions, i), work.sources[i])
        _add_pairs(boundary, pair, positions, work, raws.electrons)
        for source in range(work.sources.shape[1]):
            for moment in range(work.moments.shape[1]):
                total = 0.0
                for i in range(len(positions)):
                    total += work.sources[i, source] * work.moments[i, moment]
                raws.values[source * work.moments.shape[1] + moment, 0] = total
        if raws.electrons.size:
            _add_slopes_of_sources(boundary, pair, kinds, positions, work.moments, raws)
        functions = as_lanes(chi)[group], as_lanes(chi_gradients)[group]
        _add_entries(entries, owners, pair.ups, *functions, work.totals, raws)
        _combine(matrix, raws.values, out.values[group])
        if raws.electrons.size:
            _combine(matrix, raws.electrons, out.electrons[group])
            _combine(matrix, raws.nuclei, out.nuclei[group])


class SharedFeatures:
    """`SharedFeatures` evaluates O for the parameters of `Jastrow.shared_vector()` of one wavefunction."""

    def __init__(self, wavefunction: Wavefunction) -> None:
        jastrow, layout = wavefunction.jastrow, wavefunction.layout
        assert jastrow is not None and layout is not None
        count, (places, weights) = len(jastrow.shared_vector()), layout.entries
        if jastrow.shared is None:
            # The term is `-y / (2 F)`, of which each electron of a pair has half.
            by_pairs = np.tile([1.0, -1.0], (1, 1, 2, 1)) / (4 * jastrow.two_body)
        else:
            by_pairs = np.pad(layout.polynomial_map[:count], [(0, 0)] * 3 + [(0, 1)])
        places, weights = places[is_free := places[:, 0] < count], weights[is_free]
        listed, raws = np.unique(places[:, 0], return_inverse=True)
        places[:, 0] = by_pairs[0].size + raws
        matrix = np.hstack([by_pairs.reshape(count, -1), np.eye(count)[:, listed]])
        self._wavefunction, (self._count, self._raws) = wavefunction, matrix.shape
        precision, electrons = wavefunction.precision, wavefunction.electrons
        entries = Entries(places, weights.astype(precision))
        rows, columns = np.array(matrix.nonzero(), np.uint32)
        sparse = _Sparse(rows, columns, matrix[rows, columns].astype(precision))
        self._tables = wavefunction.tables.jastrow.polynomial, layout.kinds, entries, layout.owners, sparse
        shapes = (electrons, by_pairs.shape[1]), (electrons, by_pairs[0, 0].size), (2, len(layout.owners))
        self._work = _Work(*(wavefunction.empty(*shape) for shape in shapes))

    def __call__(self, positions: Array, chi: Array, chi_gradients: Array | None = None) -> list[Array]:
        """Return O (parameter,) and its gradients by the electrons and the nuclei, (parameter, particle, 3).

        The arguments are the `positions` (electron, 3), the functions `chi` (electron, function) there, and
        their gradients. Without the last, O's gradients are left out. All arrays are grouped.
        """
        empty, groups, wanted = self._wavefunction.empty, len(positions), chi_gradients is not None
        shapes = (1,), (wanted * positions.shape[1], 3), (wanted * len(self._wavefunction.nuclei), 3)
        raws = _Derivatives(*(empty(self._raws, *shape) for shape in shapes))
        out = _Derivatives(*(empty(groups, self._count, *shape) for shape in shapes))
        functions = chi, empty(groups, 0, 0, 3) if chi_gradients is None else chi_gradients
        _evaluate(self._wavefunction.boundary, *self._tables, positions, *functions, self._work, raws, out)
        return [out.values[:, :, 0], *out[1:] * wanted]
