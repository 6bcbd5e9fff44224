"""The self-energy and other 2p functions on the real axis without broadening, each with the spread of its fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Library, relaxation
from hpcnrg.model import Model
from hpcnrg.spectra.continuation import Continuation, Scales
from hpcnrg.vertex import OneParticle, hartree_term, interaction_is_huge, one_particle_legs

# -Im f is at least this share of the fits' spread. A peak that they cannot resolve then keeps a width, and its weight.
_LEAST_DAMPING = 0.3


def scales_of(library: Library, spacing: float) -> Scales:
    return Scales(library.fine_grid.temperature, float(library.fine_grid.energies[-1]), spacing)


def fermionic_transform(library: Library, left: Sequence[Real], right: Sequence[Real], z: Complex) -> Complex:
    """G[A, B](z) = sum_e S[A, B](e) / (z - e) + S[B, A](e) / (z + e), with axes (chain, z, A, B)."""
    e = library.fine_grid.energies
    particles = np.array([[library.few_point([a, b], fine=True) for b in right] for a in left])
    holes = np.array([[library.few_point([b, a], fine=True) for b in right] for a in left])
    values = particles @ np.reciprocal(z - e[:, None]) + holes @ np.reciprocal(z + e[:, None])
    return np.asarray(values.transpose(2, 3, 0, 1))


class _MatrixContinuation:
    """Of a function whose values are symmetric matrices in the flavours, with axes (z, flavour, flavour)."""

    def __init__(self, function: Callable[[Complex], Complex], model: Model, scales: Scales) -> None:
        self._flavours, known = model.flavours, dict[bytes, Complex]()

        def element(f: int, g: int) -> Continuation:
            def at(z: Complex) -> Complex:
                if z.tobytes() not in known:  # all elements are asked for at the same points
                    known[z.tobytes()] = function(z)
                return known[z.tobytes()][:, f, g]

            return Continuation(at, scales)

        pairs = [pair for subset in self._flavours.subsets for pair in combinations_with_replacement(subset, 2)]
        self._first = {pair: min(image for image in self._flavours.images(pair) if image in pairs) for pair in pairs}
        self._elements = {pair: element(*pair) for pair in sorted(set(self._first.values()))}

    def at(self, omega: Real) -> tuple[Complex, Real]:
        found = {pair: element.at(omega) for pair, element in self._elements.items()}
        values, spreads = [], []
        for subset in self._flavours.subsets:
            rows = [[found[self._first[min(f, g), max(f, g)]] for g in subset] for f in subset]
            own_values, own_spreads = np.array(rows).transpose(2, 3, 0, 1)
            values.append(_causal(own_values, own_spreads.real))
            spreads.append(own_spreads.real)
        return self._flavours.matrix(values), self._flavours.matrix(spreads)


def _causal(values: Complex, spreads: Real) -> Complex:
    """With a positive matrix -Im f."""
    eigenvalues, vectors = np.linalg.eigh(-values.imag)
    damping = (vectors * np.maximum(eigenvalues, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
    damping += np.maximum(_LEAST_DAMPING * spreads - damping, 0.0) * np.eye(values.shape[1])
    return np.asarray(values.real - 1j * damping)


@dataclass(frozen=True, eq=False)
class OneParticleSpectra:
    """Matrices in all flavours, with axes (omega, flavour, flavour)."""

    library: Library
    model: Model
    spacing: float

    def self_energy(self, omega: Real) -> tuple[Complex, Real]:
        """With the Hartree term."""
        dynamic, spread = self._dynamic.at(omega)
        return dynamic + self.static, spread

    def direct(self, omega: Real) -> tuple[Complex, Real]:
        """The plain NRG propagator."""
        return self._direct.at(omega)

    @cached_property
    def static(self) -> Real:
        local, flavours = self.model.local, self.model.flavours
        subsets = [hartree_term(self.library, local, subset) for subset in flavours.subsets]
        return np.asarray(flavours.matrix(subsets) + local.hartree_shift)

    @cached_property
    def _dynamic(self) -> _MatrixContinuation:
        return self._continued(lambda one: one.dynamic_without_offset)

    @cached_property
    def _direct(self) -> _MatrixContinuation:
        return self._continued(lambda one: one.g)

    def _continued(self, quantity: Callable[[OneParticle], Complex]) -> _MatrixContinuation:
        """Each chain has its own Sigma. From their averaged PSFs, the variance of Re Sigma would add to Im Sigma."""
        library, local, flavours = self.library, self.model.local, self.model.flavours
        hartree = {x: [hartree_term(library.only(z), local, x) for z in library.shifts] for x in flavours.subsets}

        def mean_over_chains(z: Complex) -> Complex:
            subsets = []
            for subset in flavours.subsets:
                left, right = one_particle_legs(local, subset)
                chains = fermionic_transform(library, left, right, z)
                huge = interaction_is_huge(library, local, subset)
                each = (OneParticle.from_matrix(*own, huge) for own in zip(chains, hartree[subset], strict=True))
                subsets.append(np.mean(list(map(quantity, each)), axis=0))
            return flavours.matrix(subsets)

        return _MatrixContinuation(mean_over_chains, self.model, scales_of(library, self.spacing))


class Response:
    """chi = -G_con[A, B] of two bosonic operators, through the relaxation function R, whose sum is the static value:

        chi(z) = sum_e R(e) - z r(z)        r(z) = sum_e R(e) / (z - e)

    Unless the bath `relaxes` the impurity, the weight at e = 0 is conserved, and does not respond.
    """

    def __init__(self, library: Library, pair: Sequence[Real], spacing: float, relaxes: bool) -> None:
        self.grid = grid = library.fine_grid
        orders = np.array([library.few_point(x, connected=True, fine=True).mean(axis=0) for x in (pair, pair[::-1])])
        self.conserved = 0.0 if relaxes else float(orders[0, grid.below])
        # R(e) is the first row at e, plus the second one at -e.
        self._weights = orders * relaxation.static_share(grid.energies, grid.temperature)
        if not relaxes:
            self._weights[:, grid.below] = 0.0
        self.static, self._positive = float(self._weights.sum()), np.array_equal(pair[0], pair[1].T)
        self._continuation = Continuation(self._transform, scales_of(library, spacing), bosonic=True)

    def _transform(self, z: Complex) -> Complex:
        return self.convolved(lambda x: np.reciprocal(x[:, None] - self.grid.energies), z)

    def convolved(self, factor: Callable[[Array], Complex], z: Array) -> Complex:
        """r, with this `factor` in place of 1/(z - e). It takes z, and has the axes (z, grid point)."""
        return np.asarray(factor(z) @ self._weights[0] - factor(-z.conj()).conj() @ self._weights[1])

    def relaxation(self, omega: Real) -> tuple[Complex, Real]:
        """r, whose imaginary part is -Im chi / omega."""
        values, spread = self._continuation.at(omega)
        if self._positive:
            values = values.real + 1j * np.minimum(values.imag, 0.0)
        return values, spread

    def at(self, omega: Real) -> tuple[Complex, Real]:
        values, spread = self.relaxation(omega)
        return self.static - omega * values, np.abs(omega) * spread
