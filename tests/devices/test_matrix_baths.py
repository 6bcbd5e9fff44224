"""Continuous baths that mix orbitals, and the forms in which users give them."""

import h5py
import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.config.test_archives import BATH, BETA, N, frequencies, put, spins
from tests.truth.devices import rotation, turning_bath

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAIRS = {"vertex": {"estimator": "none"}, "matsubara": {"n": [0, 1, 5, 30]}}
ROUGH = PAIRS | {"nrg": {"Lambda": 10.0, "nz": 2, "keep": 150, "discretization": "fitted"}}
FREE = {"kind": "kanamori", "orbitals": 2, "U": 0.0, "eps_d": [0.05, -0.1], "beta": BETA}
SQUARE = np.array([[1.0, 0.4], [0.4, 0.7]])


def free_g(result, hybridization, levels=np.diag(FREE["eps_d"])):  # noqa: B008
    z = frequencies(result["matsubara/n"])
    return np.linalg.inv(z[:, None, None] * np.eye(2) - levels - hybridization(z))


def square(z):
    return np.multiply.outer(BATH.transform(z), SQUARE)


def miss(found, expected):
    """At the worst frequency, over the largest element there."""
    return np.max(np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2)))


def table(nu, values):
    return {"kind": "table", "nu": list(nu), "values": np.asarray(values).tolist()}


@pytest.mark.slow
def test_a_rotated_bath_gives_the_rotated_g():
    """Kanamori's interaction is the same in every real basis."""
    turn, levels = rotation(0.6), np.diag([-0.35, -0.25])
    model = {"kind": "kanamori", "orbitals": 2, "U": 0.3, "J": 0.04, "T": 0.005}
    leads = [{"Delta": 0.08}, {"kind": "semicircle", "Delta": 0.15, "D": 0.7}]
    tables, turned = PAIRS | {"accuracy": {"target": 0.02}}, turn @ levels @ turn.T
    plain = hpcnrg.run(tables | {"model": model | {"eps_d": np.diag(levels).tolist()}, "bath": leads})["matsubara"]
    tables["model"] = model | {"eps_d": np.diag(turned).tolist(), "hopping": -turned[0, 1]}
    found = hpcnrg.run(tables | {"lead": [x | {"to": to.tolist()} for x, to in zip(leads, turn.T, strict=True)]})[
        "matsubara"
    ]
    expected = turn @ plain["G/up"] @ turn.T
    assert miss(found["G/up"], expected) < 0.01
    assert np.all(np.abs(found["G/up"] - expected) <= found["G_error/up"])


@pytest.mark.slow
def test_eigenvectors_may_turn_and_eigenvalues_cross():
    nu, values, transform = turning_bath()
    result = hpcnrg.run({"model": FREE, "bath": table(nu, values), "accuracy": {}} | PAIRS)
    assert miss(result["matsubara/G_direct/up"], free_g(result, transform)) < 0.005
    assert miss(result["matsubara/G/up"], free_g(result, transform)) < 1e-5


def test_a_channel_that_decouples_gets_no_chain():
    """One lead on two equal dots is one dot with twice the Delta, beside a free level."""
    model, tables = FREE | {"eps_d": 0.05}, PAIRS | {"nrg": ROUGH["nrg"] | {"keep": 1000}}
    two = hpcnrg.run({"model": model, "lead": [{"Delta": 0.1, "to": [1.0, 1.0]}]} | tables)
    one = hpcnrg.run({"model": {"U": 0.0, "eps_d": 0.05, "beta": BETA}, "bath": {"Delta": 0.2}} | tables)
    g = rotation(np.pi / 4).T @ two["matsubara/G_direct/up"] @ rotation(np.pi / 4)
    np.testing.assert_allclose(g[:, 0, 0], one["matsubara/G_direct/up"], rtol=2e-3)
    np.testing.assert_allclose(g[:, 1, 1], 1 / (frequencies(two["matsubara/n"]) - 0.05), rtol=1e-3)


def forms(folder):
    z, values = frequencies(N), np.multiply.outer(BATH.values, SQUARE)
    np.save(folder / "real.npy", values)
    np.save(folder / "imaginary.npy", square(z))
    turn = np.exp(0.7j * np.array([[0, 1], [-1, 0]]))
    with h5py.File(folder / "w2dynamics.h5", "w") as file:
        file[".axes/iw"] = z.imag
        whole = np.einsum("nab,st->asbtn", square(-z), np.eye(2))
        file["stat-001/ineq-001/fiw/value"] = np.einsum("asasn->asn", whole)
        file["stat-001/ineq-001/fiw-full/value"] = whole
    in_one_block = {"ud": np.array([np.kron(np.eye(2), x) for x in square(z)])}
    return {
        "table": table(BATH.nu, values),
        "file": {"kind": "table", "nu": BATH.nu.tolist(), "file": folder / "real.npy"},
        "with phases": table(BATH.nu, np.stack([(values * turn).real, (values * turn).imag], axis=-1)),
        "matsubara": {"kind": "matsubara", "nu": z.imag.tolist(), "file": folder / "imaginary.npy"},
        "triqs": {"kind": "matsubara", "file": put(folder / "a.h5", "Delta_iw", spins(square(z)))},
        "triqs with one block": {"kind": "matsubara", "file": put(folder / "b.h5", "Delta_iw", in_one_block)},
        "w2dynamics": {"kind": "matsubara", "file": folder / "w2dynamics.h5"},
    }


@pytest.mark.parametrize(
    "form", ["table", "file", "with phases", "matsubara", "triqs", "triqs with one block", "w2dynamics"]
)
def test_every_form_gives_the_same_bath(tmp_path, form):
    result = hpcnrg.run({"model": FREE, "bath": forms(tmp_path)[form]} | ROUGH)
    assert miss(result["matsubara/G/up"], free_g(result, square)) < 1e-4
    assert miss(result["matsubara/G_direct/up"], free_g(result, square)) < 0.04  # with these few states


def test_g0_gives_the_levels_and_the_hopping(tmp_path):
    z, levels = frequencies(N), np.array([[0.05, -0.08], [-0.08, -0.1]])
    weiss = np.linalg.inv(z[:, None, None] * np.eye(2) - levels - square(z))
    bath = {"kind": "matsubara", "file": put(tmp_path / "a.h5", "G0_iw", spins(weiss))}
    model = {key: value for key, value in FREE.items() if key != "eps_d"}
    result = hpcnrg.run({"model": model, "bath": bath} | ROUGH)
    assert result.input["model"]["hopping"][0][1] == pytest.approx(0.08, abs=1e-4)
    assert miss(result["matsubara/G/up"], free_g(result, square, levels)) < 1e-3


def test_noisy_matrices_are_fitted():
    z, random = frequencies(N[N >= 0]), np.random.default_rng(3)
    values = square(z) + 3e-4 * random.normal(size=(len(z), 2, 2, 2)) @ [1, 1j]
    bath = {"kind": "matsubara", "nu": z.imag.tolist(), "values": np.stack([values.real, values.imag], -1).tolist()}
    result = hpcnrg.run({"model": FREE, "bath": bath} | ROUGH)
    assert miss(result["matsubara/G/up"], free_g(result, square)) < 3e-3


def test_a_bath_may_flip_spins():
    """A polarized lead whose axis is turned from z towards x."""
    turn, model = rotation(0.4), {"U": 0.3, "eps_d": -0.1, "beta": BETA}
    values = np.multiply.outer(BATH.values / 3, np.diag([1.0, 0.4]))
    tables = PAIRS | {"model": model, "nrg": {"Lambda": 6.0, "keep": 300, "discretization": "fitted"}}
    plain, turned = (
        hpcnrg.run(tables | {"bath": table(BATH.nu, x)})["matsubara/G"] for x in (values, turn @ values @ turn.T)
    )
    np.testing.assert_allclose(turned["up_dn"], turn[0, 0] * turn[1, 0] * (plain["up"] - plain["dn"]), rtol=0.02)


COMPLEX = [[[1.0, 0.0], [0.3, 0.2]], [[0.3, -0.2], [1.0, 0.0]]]


@pytest.mark.parametrize(
    ("middle", "cause"),
    [
        ([[1.0, 0.3], [0.2, 1.0]], r"not symmetric: at the frequency 0.25, the element \[0, 1\]"),
        ([[1.0, 1.2], [1.2, 1.0]], r"not positive: at the frequency 0.25, .* the element \[0, 1\]"),
        ([[1.0, 0.0], [0.0, -0.5]], r"not positive: at the frequency 0.25, .* the element \[1, 1\]"),
        (COMPLEX, r"no change of phases .* at the frequency 0.25, the element \[0, 1\]"),
        ([[1.0, 0.0], [0.0]], "different lengths"),
    ],
)
def test_what_is_no_real_bath_is_refused(middle, cause):
    bath = {"kind": "table", "nu": [-1.0, 0.25, 1.0], "values": [SQUARE.tolist(), middle, SQUARE.tolist()]}
    with pytest.raises(InputError, match=cause):
        hpcnrg.run({"model": FREE, "bath": bath} | ROUGH)


def test_phases_that_the_model_would_feel_are_refused(tmp_path):
    with pytest.raises(InputError, match="would then be complex"):
        hpcnrg.run({"model": FREE | {"hopping": 0.1}, "bath": forms(tmp_path)["with phases"]} | ROUGH)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"lead": [{"Delta": 0.1}]}, r"lead\[0\].to is"),
        ({"lead": [{"to": [1.0, 1.0]}]}, r"lead\[0\].Delta"),
        ({"lead": [{"Delta": 0.1, "to": [1.0, 1.0]}], "bath": {"Delta": 0.1}}, "lead"),
        ({"bath": table([-1.0, 1.0], [np.eye(3)] * 2)}, "has the shape"),
    ],
)
def test_bad_leads_and_shapes_are_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        hpcnrg.run({"model": FREE} | tables | ROUGH)
