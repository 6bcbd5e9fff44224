"""DMFT and lattice susceptibilities against free electrons, thermodynamics and conservation laws."""

import shutil

import numpy as np
import pytest
from scipy.special import ellipk, expit

import hpcnrg
from hpcnrg import InputError
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.momenta import momenta
from tests.harness.commands import call, execute, on_ranks, settings, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COARSE = {
    "nrg": {"Lambda": 6.0, "nz": 2, "keep": 400},
    "psf": {"bins_per_decade": 5, "binning": "rational", "tolerance": 1e-8},
}
QUICK = COARSE | {"accuracy": {"estimate": False}}
TINY = """
[model]
U = 3.0
T = 0.5

[lattice]
t2 = -0.2
filling = 0.8
nk = 24

[nrg]
nz = 1
keep = 30
sites = 3

[psf]
bins_per_decade = 2

[vertex]
estimator = "direct"

[susceptibility]
q = "G X M"
points = 5
m = [0, -1]
omega = [-0.5, 0.5, 6.0]
sigma = 2.0
"""


def square(kx, ky, t2=0.0, t3=0.0):
    return (
        -2 * (np.cos(kx) + np.cos(ky)) - 4 * t2 * np.cos(kx) * np.cos(ky) - 2 * t3 * (np.cos(2 * kx) + np.cos(2 * ky))
    )


def write_hr(path, hoppings):
    """`hoppings` maps R to a matrix. Every second vector gets the degeneracy 2."""
    size, twice = len(next(iter(hoppings.values()))), {R: 1 + sum(R) % 2 for R in hoppings}
    lines = ["written on 23Dec2026 at 12:00:00", str(size), str(len(hoppings)), " ".join(map(str, twice.values()))]
    for R, matrix in hoppings.items():
        rows = ((a, b, twice[R] * complex(matrix[a][b])) for b in range(size) for a in range(size))
        lines += [f"{R[0]} {R[1]} {R[2]} {a + 1} {b + 1} {h.real:.6f} {h.imag:.6f}" for a, b, h in rows]
    path.write_text("\n".join(lines))
    return {"kind": "wannier", "file": str(path)}


def iron(mixing=0.3):
    """Two orbitals whose hopping into each other averages out, as for d_xz and d_yz."""
    hops = {(1, 0, 0): np.diag([-1.0, -0.4]), (0, 1, 0): np.diag([-0.4, -1.0]), (0, 0, 0): np.diag([0.1, -0.2])}
    hops |= {(1, sign, 0): sign * mixing * (1 - np.eye(2)) for sign in (1, -1)}
    return hops | {tuple(-x for x in R): matrix for R, matrix in hops.items()}


def lindhard(here, there, T, omega):
    """chi/spin for matrices H(k) - mu and H(k + q) - mu."""
    (e, u), (f, v) = np.linalg.eigh(here), np.linalg.eigh(there)
    overlaps, e, f = np.abs(u.conj().swapaxes(1, 2) @ v) ** 2, e[:, :, None], f[:, None] + 1e-7
    return np.sum(overlaps * (expit(-e / T) - expit(-f / T)) / (f - e - omega)) / len(here) / 2


def momentum_grid(q=(0, 0), points=60):
    return [x.ravel() for x in np.meshgrid(*(2 * np.pi * (np.arange(points) / points + x) for x in q))]


def test_local_propagators_have_their_closed_forms(tmp_path):
    def local(z, **table):
        return Lattice.of(LatticeTable(**table).completed(1), tmp_path, 1, 0.01, 1e-3).local(np.array([[z]])).item()

    for height in (0.05, 2.0):
        exact = -2j / np.pi / np.hypot(height, 4) * ellipk(16 / (16 + height**2))
        assert local(1j * height) == pytest.approx(exact, rel=2e-3 if height < 1 else 1e-5)  # 800 energies
    assert local(6.0001 + 1e-9j, kind="cubic").real == pytest.approx(0.505462 / 2, rel=1e-2)  # Watson's integral
    direct = np.mean(1 / (0.3 + 0.4j - square(*momentum_grid(points=200), -0.3, 0.1)))
    assert local(0.3 + 0.4j, t2=-0.3, t3=0.1) == pytest.approx(direct, rel=1e-4)
    np.savetxt(tmp_path / "dos", [[-1.0, 7.0], [3.0, 7.0]])
    assert local(2j, kind="dos", file="dos") == pytest.approx(np.log((2j + 1) / (2j - 3)) / 4)


def test_free_electrons_have_the_lindhard_function():
    q, omega, T, mu = [[0.0, 0.0], [0.5, 0.5], [0.31, 0.12]], [1.5, 4.0], 0.4, -0.7
    table = {"q": q, "m": [0, -2], "omega": omega}
    tables = {"lattice": {"t2": -0.2, "mu": mu}, "susceptibility": table, "psf": {"bins_per_decade": 2}}
    tables |= {"nrg": {"nz": 1, "keep": 20}}
    result = hpcnrg.run({"model": {"U": 0.0, "T": T}, **QUICK, **tables})
    found = result["lattice"]

    def exact(z, points=60):
        bands = [square(*momentum_grid(x, points), -0.2)[:, None, None] - mu for x in [(0, 0), *q]]
        return np.array([[lindhard(bands[0], shifted, T, x) for shifted in bands[1:]] for x in z])

    expected = exact([0, -4j * np.pi * T])
    np.testing.assert_allclose(found["bubble/spin"], expected, atol=1e-4 * expected[0, 0].real)
    for values in (found["chi/spin"], found["chi/charge"] / 4):
        np.testing.assert_allclose(values, found["bubble/spin"], atol=1e-12)
    retarded = exact(np.array(omega) + 0.02j, 500)
    # Undamped poles are the worst case for the integral over nu, and the run must say so.
    np.testing.assert_allclose(found["chi_retarded/spin"][:, 1:], retarded[:, 1:], atol=0.08 * np.abs(retarded).max())
    assert result["checks/lattice_real_box"] > 0.02 and any("lattice_real_box" in text for text in result.warnings)


@pytest.mark.slow
def test_free_orbitals_that_mix_have_the_lindhard_function(tmp_path):
    lattice = write_hr(tmp_path / "iron_hr.dat", iron()) | {"filling": 1.7, "nk": 16}
    tables = {"nrg": {"nz": 1, "keep": 20, "sites": 1}, "psf": {"bins_per_decade": 2}}
    model, q = {"kind": "kanamori", "orbitals": 2, "U": 0.0, "T": 1.5}, (0.25, 0.5)
    result = hpcnrg.run({"model": model, "lattice": lattice, "susceptibility": {"q": [q], "m": 1}, **QUICK, **tables})
    here, there = (
        sum(np.multiply.outer(np.exp(1j * np.dot(R[:2], momentum_grid(x, 20))), h) for R, h in iron().items())
        - result["lattice/mu"] * np.eye(2)
        for x in ((0, 0), q)
    )
    assert 2 * expit(-np.linalg.eigvalsh(here) / 1.5).sum() / len(here) == pytest.approx(1.7, abs=1e-4)
    expected = [[lindhard(here, there, 1.5, 3j * np.pi * m)] for m in (-1, 0, 1)]
    np.testing.assert_allclose(result["lattice/chi/spin"], expected, rtol=1e-3)


@pytest.mark.parametrize("mu", [0.6, 0.1])
@pytest.mark.slow
def test_the_uniform_response_is_thermodynamic_and_conserved(mu, tmp_path):
    def solve(mu, field=0.0, out=None, **tables):
        model, lattice = {"U": 1.2, "T": 0.3, "field": field}, {"kind": "bethe", "mu": mu}
        return hpcnrg.run({"model": model, "lattice": lattice, **QUICK, **tables}, out)

    result = solve(mu, out=tmp_path, susceptibility={"q": [[0]], "m": [0, 1]}, matsubara={"n": 1, "m": [1]})
    start = {"dmft": {"start": tmp_path}}
    above, below = (solve(mu + step, **start)["lattice/filling"] for step in (0.03, -0.03))
    assert result["lattice/chi/charge"][0, 0] == pytest.approx((above - below) / 0.06, rel=0.01)
    polarized = solve(mu, 0.02, **start)["observables"]
    assert result["lattice/chi/spin"][0, 0] == pytest.approx((polarized["n_up"] - polarized["n_dn"]) / 0.04, rel=0.01)
    for channel in ("charge", "spin"):
        assert np.abs(result[f"lattice/chi/{channel}"][1:, 0] / result[f"matsubara/chi/{channel}"]).max() < 0.01


@pytest.mark.slow
def test_the_bethe_lattice_has_a_metal_and_an_insulator_at_one_point(tmp_path):
    def solve(U, out=None, **dmft):
        tables = {
            "lattice": {"kind": "bethe"},
            "dmft": {"tolerance": 3e-3, **dmft},
            "nrg": {"Lambda": 5.0, "keep": 130},
        }
        result = hpcnrg.run({"model": {"U": U, "T": 1e-3}, **QUICK, **tables}, out)
        assert result["checks/dmft_change"] < 3e-3
        return np.pi / 2 * np.interp(0, result["lattice/nu"], result["lattice/A/up"])

    assert solve(3.6, tmp_path) < 0.01 and solve(2.6, start=tmp_path) < 0.01
    assert 0.8 < solve(2.6) <= 1  # Luttinger's value, less the scattering at T


@pytest.fixture(scope="module")
def unbroken_loop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    outcome = call("run", write_input(folder, TINY), "--out", folder / "out")
    assert outcome.code == 0 and "DMFT   2: change" in outcome.out, outcome
    return folder / "out"


def test_a_loop_that_is_cut_short_says_so_and_resumes_on_other_ranks(tmp_path, unbroken_loop):
    run = ["run", write_input(tmp_path, TINY), "--no-plot", "--out", tmp_path / "out"]
    assert call(*run, "--walltime", "0:00:00").code == 75
    short = call(*run, *settings(dmft__max_iterations=2))
    assert short.code == 0 and "has not converged in 2 iterations" in short.out
    shutil.copytree(tmp_path / "out", tmp_path / "loose")
    loose = call(*run[:-1], tmp_path / "loose", *settings(dmft__max_iterations=2, dmft__tolerance=0.1))
    assert "largest chi/spin" in loose.out
    assert "2 iterations, not converged" in call("status", tmp_path / "out").out
    resumed = execute(*on_ranks(2), *run)
    assert resumed.code == 0 and "DMFT   3" in resumed.out and "DMFT   2" not in resumed.out, resumed
    ours, theirs = hpcnrg.load(tmp_path / "out"), hpcnrg.load(unbroken_loop)
    for path in ("dmft/change", "lattice/chi/spin", "lattice/chi_retarded/charge"):
        np.testing.assert_allclose(ours[path], theirs[path], atol=1e-10)
    assert ours["lattice/filling"] == pytest.approx(0.8, abs=1e-3)
    other = call(*run, *settings(lattice__t2=0.1))
    assert other.code == 2 and "lattice.t2" in other.err


def test_a_lattice_has_its_pictures_exports_and_stored_vertex(unbroken_loop):
    assert len(list(unbroken_loop.glob("plots/*.png"))) == 4
    assert call("export", unbroken_loop, "--format", "text").code == 0
    result, columns = hpcnrg.load(unbroken_loop), np.loadtxt(unbroken_loop / "text/lattice_chi_spin.dat")
    np.testing.assert_array_equal(columns[:, 2], result["lattice/chi/spin"].real.ravel())
    assert result.labelled("lattice/chi/spin").q_x.values.tolist() == [0, 0.25, 0.5, 0.5, 0.5]
    lowest = hpcnrg.StoredVertex(unbroken_loop).matsubara(0, 0, -1)["up_dn"]
    assert lowest == pytest.approx(result["observables/lowest_vertex/up_dn"])


@pytest.mark.slow
def test_the_energy_zero_of_a_file_changes_nothing_but_mu(tmp_path):
    def solve(zero, **tables):
        hoppings = {(0, 0, 0): [[zero]], (1, 0, 0): [[-1.0]], (-1, 0, 0): [[-1.0]]}
        lattice, nrg = write_hr(tmp_path / "hr.dat", hoppings) | {"filling": 0.7}, {"nz": 1, "keep": 60, "sites": 3}
        return hpcnrg.run({"model": {"U": 2.0, "T": 0.5}, "lattice": lattice, "nrg": nrg, **tables})["lattice"]

    plain, shifted = (solve(zero, spectral={"omega": [0.0], "broadening": "log-gaussian"}) for zero in (0.0, 12.9))
    assert shifted["mu"] - 12.9 == pytest.approx(plain["mu"], abs=1e-6)
    np.testing.assert_allclose(shifted["A/up"], plain["A/up"], atol=1e-5)
    plain, shifted = solve(0.0), solve(12.9)  # continuation magnifies the loops' difference
    np.testing.assert_allclose(shifted["A/up"], plain["A/up"], atol=0.01 * plain["A_error/up"].max())


@pytest.mark.slow
def test_two_orbitals_without_interaction_between_them_are_two_lattices():
    def solve(**model):
        tables = {
            "lattice": {"kind": "bethe", "mu": 0.3},
            "nrg": {"nz": 1, "keep": 5000, "sites": 1, "interleave": False},
        }
        tables |= {"susceptibility": {"m": [0, 1]}, "psf": {"bins_per_decade": 4}, "vertex": {"estimator": "direct"}}
        return hpcnrg.run({"model": {"U": 1.0, "T": 0.5} | model, **QUICK, **tables})["lattice"]

    one, two = solve(), solve(kind="kanamori", orbitals=2, U_prime=0.0)
    for path in ("filling", "chi/spin", "chi/charge"):
        np.testing.assert_allclose(two[path], 2 * one[path], atol=1e-3)  # their grids differ


def test_a_path_has_its_corners_and_its_number_of_points():
    lattice = Lattice.of(LatticeTable(kind="square").completed(1), None, 1, 0.01, 1e-3)
    path = momenta(lattice, ["Gamma", "x", "M", "\N{GREEK CAPITAL LETTER GAMMA}"], 100).tolist()
    assert len(path) == 100 and path[0] == path[-1] == [0, 0] and [0.5, 0] in path and [0.5, 0.5] in path


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bath__Delta": 0.1}, "[lattice] and [bath] are both given"),
        ({"lattice__filling": 2.5}, "between 0 and 2"),
        ({"lattice__kind": "bethe"}, "has no meaning"),
        ({"susceptibility__q": "GRX"}, "a path through the points G, X, Y, M"),
        ({"model__field": 0.1}, "[susceptibility] needs equal spins"),
        ({"nrg__symmetry": "charge"}, "needs a diagonal Sigma"),
        ({"dmft__start": "nowhere"}, "holds no DMFT loop"),
        ({"vertex__irreducible": "true"}, "vertex.irreducible needs [matsubara]"),
    ],
)
def test_a_bad_lattice_is_refused_before_any_work(tmp_path, changes, cause):
    outcome = call("run", write_input(tmp_path, TINY), "--out", tmp_path / "out", *settings(**changes))
    assert outcome.code == 2 and cause in outcome.err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("hoppings", "cause"),
    [(iron() | {(1, 0, 0): np.eye(2)}, "not Hermitian"), ({(0, 0, 0): np.eye(3)}, "has 3 orbitals")],
)
def test_a_bad_wannier_file_is_refused(tmp_path, hoppings, cause):
    model = {"kind": "kanamori", "orbitals": 2, "U": 1.0, "T": 0.5}
    with pytest.raises(InputError, match=cause):
        hpcnrg.run({"model": model, "lattice": write_hr(tmp_path / "hr.dat", hoppings)})


@pytest.mark.parametrize(("discretization", "least", "most"), [("intervals", 0.02, 0.5), ("fitted", 0.0, 0.003)])
def test_the_impurity_is_checked_to_hold_the_electrons_of_the_lattice(discretization, least, most):
    nrg = {"Lambda": 14.0, "nz": 1 + (discretization == "fitted"), "discretization": discretization}
    result = hpcnrg.run({"model": {"U": 0.0, "T": 0.02}, "lattice": {"kind": "bethe", "filling": 1 / 3}, "nrg": nrg})
    assert result["checks/occupation"] == pytest.approx(abs(6 * result["observables/n_up"] - 1), abs=1e-3)
    assert least <= result["checks/occupation"] < most
    assert any("checks/occupation" in warning for warning in result.warnings) == bool(least)
