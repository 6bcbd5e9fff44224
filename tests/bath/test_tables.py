"""Tabulated baths, through whole runs."""

import numpy as np
import pytest
from scipy.integrate import quad

import hpcnrg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T = 0.01
INDICES = [0, 1, 3, 10, 50]


def solve(bath, U=0.5, eps_d=-0.2, **nrg):
    tables = {"nrg": {"keep": 60, "nz": 1, **nrg}, "vertex": {"estimator": "none"}, "matsubara": {"n": INDICES}}
    return hpcnrg.run({"model": {"U": U, "eps_d": eps_d, "T": T}, "bath": bath, **tables})


def tabulated(path, nu, *columns, **keys):
    np.savetxt(path, np.column_stack([nu, *columns]))
    return {"kind": "table", "file": path, **keys}


def deviation(found, expected):
    return np.abs(found / expected - 1).max()


@pytest.mark.parametrize("kind", ["box", "semicircle"])
def test_a_table_matches_the_built_in_bath(kind, tmp_path):
    nu = np.linspace(-1, 1, 2001)
    delta = 0.1 * (np.sqrt(1 - nu**2) if kind == "semicircle" else np.ones_like(nu))
    table, built_in = solve(tabulated(tmp_path / "Delta.dat", nu, delta)), solve({"kind": kind, "Delta": 0.1})
    for path in ("matsubara/G/up", "matsubara/G_direct/up", "matsubara/Sigma/up", "observables/double_occupancy"):
        # Straight lines between the rows miss 1e-5 of the semicircle's weight, at its edges.
        assert deviation(table[path], built_in[path]) < 1e-4, path


def tilted(nu):
    return 0.2 * (1 + 0.6 * nu) * (nu + 1) * (1.4 - nu)


def peaked(nu):
    return 0.1 * (nu + 1) * (1.4 - nu) / (1 + 4 * (nu - 0.3) ** 2)


def free_propagator(delta, eps_d):
    def hybridization(z):
        return quad(lambda nu: delta(nu) / (z - nu), -1, 1.4, points=[0], complex_func=True)[0] / np.pi

    return np.array([1 / (z - eps_d - hybridization(z)) for z in 1j * np.pi * T * (2 * np.array(INDICES) + 1)])


NU = np.linspace(-1, 1.4, 241)
# G_direct is the plain NRG propagator. G comes from Dyson's equation, and is exact at U = 0 whatever the chain.
# The 1 % is for discretization and truncation together.
FREE = {"U": 0.0, "eps_d": 0.05, "nz": 2, "keep": 300}


def test_an_asymmetric_table_gives_the_free_propagator(tmp_path):
    result = solve(tabulated(tmp_path / "Delta.dat", NU, tilted(NU)), **FREE)
    assert deviation(result["matsubara/G_direct/up"], free_propagator(tilted, 0.05)) < 0.01


def test_each_spin_sees_its_own_column(tmp_path):
    bath = tabulated(tmp_path / "Delta.dat", NU, -peaked(NU), -tilted(NU), column=3, column_dn=2, convention="Im")
    result = solve(bath, **FREE)
    assert result.input["nrg"]["symmetry"] == "abelian"
    for spin, delta in (("up", tilted), ("dn", peaked)):
        assert deviation(result[f"matsubara/G_direct/{spin}"], free_propagator(delta, 0.05)) < 0.01
