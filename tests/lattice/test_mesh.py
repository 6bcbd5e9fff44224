"""The wedge of a periodic lattice, against sums over all of its momenta."""

import numpy as np
import pytest

from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.mesh import Mesh

OBLIQUE = Bands(np.array([[1, 0], [-1, 0], [1, 1], [-1, -1]]), np.array([-1, -1, 0.4, 0.4], complex).reshape(4, 1, 1))
BANDS = [(Bands.hypercubic(2, 1, -0.3, 0, 1), 8), (Bands.hypercubic(3, 1, 0.1, 0, 1), 48), (OBLIQUE, 2)]


@pytest.mark.parametrize(("band", "symmetries"), BANDS)
def test_a_convolution_is_a_product_on_the_sites(band, symmetries):
    mesh = Mesh(band, 6)
    assert len(mesh.symmetries) == symmetries
    f, g = 1 / (0.3 + 1j - mesh.energies), np.exp(mesh.energies / 3)
    found = mesh.on_momenta(mesh.on_sites(f) * mesh.on_sites(g))
    k = np.indices(mesh.shape).reshape(len(mesh.shape), -1).T / 6
    exact = [np.mean(np.exp(band.at(k + q) / 3) / (0.3 + 1j - band.at(k))) for q in mesh.vectors]
    assert found == pytest.approx(exact, abs=1e-12)
    assert mesh.mean(f) == pytest.approx(np.mean(1 / (0.3 + 1j - band.at(k))), abs=1e-12)


@pytest.mark.parametrize(("band", "_"), BANDS)
def test_a_function_of_short_range_is_interpolated_exactly(band, _):
    mesh, k = Mesh(band, 10), np.random.default_rng(1).random((7, band.dimension))
    assert mesh.at(mesh.energies**2, k) == pytest.approx(band.at(k).ravel() ** 2, abs=1e-12)
