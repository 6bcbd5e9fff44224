"""SU(2) charge against U(1) charge. Both keep the same states, so only round-off separates them."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import hpcnrg
from hpcnrg.driver.job import Job, Request
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.outputs import read_input
from hpcnrg.post import Setup
from hpcnrg.store.folder import result_physics
from hpcnrg.store.formats import Settled
from tests.harness.chains import Solved
from tests.harness.commands import ROOT, call, deviation, settings, tokens
from tests.psf.test_sweeps import ORDERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TOLERANCE = 1e-9
KEY = "nrg.charge_symmetry"

SYSTEM = hpcnrg.LocalSystem(["a", "b"])
MOMENT = hpcnrg.LocalSystem(["a"], {"S": 1.0})


def hubbard(system, name, U=0.5):
    return U * (system.n(name, "up") - 0.5) * (system.n(name, "dn") - 0.5)


def with_conjugate(operator):
    return operator + operator.dag


DOTS = hubbard(SYSTEM, "a") + hubbard(SYSTEM, "b", 0.3)
HOPPING = 0.1 * with_conjugate(sum(SYSTEM.c("a", spin).dag * SYSTEM.c("b", spin) for spin in ("up", "dn")))
TRANSVERSE = hubbard(MOMENT, "a") + 0.2 * MOMENT.exchange("a", "S") + 0.03 * with_conjugate(MOMENT.s_minus("S"))
# Spin down sees the mirror image of what spin up does.
MIRRORED = {"kind": "table", "nu": [-1.0, 0.0, 1.0], "values": [0.05, 0.1, 0.2], "values_dn": [0.2, 0.1, 0.05]}


def custom(hamiltonian, *orbitals):
    return {"kind": "custom", "hamiltonian": hamiltonian, "orbitals": list(orbitals)}


def kanamori(**keys):
    return {"kind": "kanamori", "orbitals": 2, "U": 0.6, **keys}


def tables(model=None, bath=None, nrg=None, **others):
    return {
        "model": {"T": 0.02} | (model if "kind" in (model or {}) else {"U": 0.5} | (model or {})),
        "bath": bath or {"Delta": 0.1},
        "nrg": {"nz": 1, "sites": 5} | ({} if "keep_multiplets" in (nrg or {}) else {"keep": 40}) | (nrg or {}),
        **others,
    }


def charged(given, charge):
    return given | {"nrg": given["nrg"] | {"charge_symmetry": charge}}


def calculation(given):
    return Setup.of(*read_input(given), Settled()).calculation


ADAPTIVE = {"truncation": "adaptive", "sites": 10}
SYMMETRIC = {
    "Anderson": tables(),
    "multiplets": tables(nrg={"keep_multiplets": 30}),
    "adaptive": tables(nrg=ADAPTIVE | {"keep": 300}),
    "adaptive multiplets": tables(nrg=ADAPTIVE | {"keep_multiplets": 100}),
    "adaptive in a field": tables({"field": 0.02}, nrg=ADAPTIVE | {"keep_multiplets": 200}),
    "rising hoppings": tables(bath={"kind": "chain", "energies": [0.0] * 5, "hoppings": [0.3, 0.2, 0.1, 0.6, 0.05]}),
    "mirrored spins": tables(bath=MIRRORED),
    "core hole that acts on nothing": tables({"kind": "anderson-core-hole", "U": 0.5, "U_p": 0.0}),
    "side dot": tables(custom(DOTS + HOPPING, "a")),
    "transverse field": tables(custom(TRANSVERSE, "a")),
    "two baths, interleaved": tables(custom(DOTS + HOPPING, "b", "a"), nrg={"nz": 2, "sites": 3}),
    "a chain that waits": tables(
        custom(DOTS + HOPPING, "a", "b"),
        [{"Delta": 0.1}, {"Delta": 0.01, "D": 0.05}],
        {"interleave": False, "sites": 4},
    ),
    "orbital charges": tables(
        custom(DOTS + 0.1 * SYSTEM.exchange("a", "b"), "a", "b"), nrg={"sites": 3, "truncation": "adaptive"}
    ),
    "mirrored whole sites": tables(custom(DOTS + HOPPING, "a", "b"), MIRRORED, {"interleave": False, "sites": 2}),
    "Kanamori with U' = J": tables(kanamori(J=0.2), nrg={"sites": 2}),
    "Kanamori with U' = 0": tables(kanamori(J=0.3), nrg={"sites": 2, "interleave": False}),
}
ASYMMETRIC = {
    "level": (tables({"eps_d": -0.25 + 1e-12}), "off half filling"),
    "core hole": (tables({"kind": "anderson-core-hole", "U": 0.5, "U_p": 0.1}), "does not commute"),
    "Kanamori": (tables(kanamori(J=0.1)), "does not commute"),
    "densities": (tables(custom(DOTS + 0.1 * (SYSTEM.n("a") - 1) * (SYSTEM.n("b") - 1), "a")), "does not commute"),
    "spinless": (tables({"kind": "mahan", "U_p": 0.0}, {"D": 1.0}), "has no spin"),
    "chain": (
        tables(bath={"kind": "chain", "energies": [0.0] * 4 + [1e-12], "hoppings": [0.3] * 5}),
        "bath is not exactly",
    ),
    "each spin symmetric": (tables(bath=MIRRORED | {"values": [0.1] * 3, "values_dn": [0.2] * 3}), "bath is not"),
    "orbital charges asked for": (tables(custom(DOTS, "a", "b"), nrg={"orbital_symmetry": "charge"}), "mixes the"),
}


@pytest.mark.parametrize("case", SYMMETRIC)
def test_it_is_found_and_every_shell_has_the_same_levels_and_cut(case):
    su2, u1 = (calculation(charged(SYMMETRIC[case], charge)) for charge in ("auto", "u1"))
    assert su2.physics == u1.physics | {KEY: "su2"} and KEY not in u1.physics
    found = []
    for one in (su2, u1):
        shells = diagonalize(one.impurity, one.chains[0], one.truncation).shells
        assert sum(shell.discards for shell in shells) >= 2
        parts = (
            {q: s.energies[: s.kept if cut else None] for q, s in x.sectors.items()} for x in shells for cut in (0, 1)
        )
        found.append(list(map(one.impurity.spin_multiplets, parts)))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", ASYMMETRIC)
def test_it_is_never_used_where_it_does_not_hold(case):
    given, reason = ASYMMETRIC[case]
    assert not calculation(given).conserved.isospin
    with pytest.raises(hpcnrg.InputError, match=f'{KEY} = "su2" is impossible, because .*{reason}'):
        calculation(charged(given, "su2"))


def test_one_sweep_serves_the_whole_vertex():
    job = Job.planned(Request(*read_input(tables(matsubara={}))))
    assert [task.name for task in job.tasks if len(task.irreps) == 4] == ["4p" + "_1,1m0,1" * 4]
    assert "su2 charge" in job.describe()


def test_psfs_agree():
    su2, u1 = (Solved("su2", -0.5, keep=70, sites=6, T=0.01, bins=2, tilt=0, charge=name) for name in ("su2", "u1"))
    assert su2.kept_counts() == u1.kept_counts()
    for name in ("2p", "3p, boson first", "3p, pair last", "4p, equal spins"):
        expected = u1.psf(*ORDERS[name])
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(su2.psf(*ORDERS[name]), expected, rtol=0, atol=1e-11)


OUTPUTS = {"psf": {"bins_per_decade": 1.5}, "matsubara": {"n": 2, "m": 1}, "spectral": {}, "thermodynamics": {}}
RUNS = {
    "adaptive": tables(nrg={"keep_multiplets": 20, "sites": 4, "truncation": "adaptive"}, **OUTPUTS),
    "in a field": tables({"field": 0.05, "T": 0.1}, nrg={"keep": 12, "sites": 2}, **OUTPUTS),
}


@pytest.mark.parametrize("case", RUNS)
@pytest.mark.slow
def test_a_whole_run_with_the_symmetric_estimator_agrees(case, tmp_path):
    for charge in ("su2", "u1"):
        hpcnrg.run(charged(RUNS[case], charge), tmp_path / charge)
    assert deviation(tmp_path / "su2", tmp_path / "u1") < TOLERANCE


@pytest.mark.parametrize("charge", ["su2", "u1"])
def test_stored_psfs_are_read_with_their_own_symmetry(charge, tmp_path):
    given = tables({"T": 0.3}, nrg={"sites": 1}, psf={"bins_per_decade": 1}, vertex={"estimator": "direct"})
    hpcnrg.run(charged(given, charge) | {"matsubara": {"n": 1}}, tmp_path)
    before, result = tokens(tmp_path), hpcnrg.run(given | {"matsubara": {"n": 2}}, tmp_path)
    assert tokens(tmp_path) == before and result_physics(tmp_path).get(KEY, "u1") == charge
    found = hpcnrg.StoredVertex(tmp_path).matsubara(0, 0, 0)["up_dn"]
    assert found == pytest.approx(result["matsubara/F/up_dn"][0, 2, 2], abs=1e-12)


@pytest.mark.parametrize("case", ["orbital charges", "transverse field"])
def test_blocks_of_the_propagator_and_thermodynamics_agree(case):
    given = SYMMETRIC[case] | OUTPUTS | {"spectral": None, "vertex": {"estimator": "none"}}
    su2, u1 = (hpcnrg.run(charged(given, charge)) for charge in ("su2", "u1"))
    assert set(su2) == set(u1) and "thermodynamics/entropy" in u1
    for path, expected in u1.items():
        if not ("thermodynamics" in path and "error" in path):  # half of these few states have ties among their cuts
            np.testing.assert_allclose(su2[path], expected, rtol=TOLERANCE, atol=TOLERANCE, err_msg=path)


def test_operators_that_mix_multiplets_agree():
    a, b = SYSTEM.c("a", "up"), SYSTEM.c("b", "up")
    found = []
    for charge in ("su2", "u1"):
        nrg = {"nz": 1, "keep": 20, "sites": 2, "charge_symmetry": charge}
        solver = hpcnrg.ImpuritySolver(DOTS + HOPPING, "a", 0.1, {"Delta": 0.1}, nrg=nrg, psf={"bins_per_decade": 2})
        pairing = solver.matsubara([a * SYSTEM.c("b", "dn"), a.dag, SYSTEM.c("b", "dn").dag], 1, 0)
        found.append([solver.matsubara([a, b.dag], 0), solver.matsubara([a.dag * b, b.dag * a], 0), pairing])
    assert np.abs(found).min() > 1e-3
    np.testing.assert_allclose(*found, rtol=0, atol=TOLERANCE)


def test_a_symmetric_dmft_loop_uses_it_and_an_older_one_is_reused(tmp_path):
    given = tables({"U": 1.5, "T": 0.3}, nrg={"keep": 20, "sites": 3}, matsubara={"n": 2}, vertex={"estimator": "none"})
    given |= {"bath": None, "lattice": {"kind": "bethe"}, "dmft": {"tolerance": 0.01}}
    su2, u1 = (hpcnrg.run(charged(given, charge), tmp_path / charge) for charge in ("su2", "u1"))
    np.testing.assert_allclose(su2["matsubara/Sigma/up"], u1["matsubara/Sigma/up"], rtol=0, atol=TOLERANCE)
    for charge in ("su2", "u1"):
        before = tokens(tmp_path / charge)
        hpcnrg.run(given, tmp_path / charge)
        assert tokens(tmp_path / charge) == before and result_physics(tmp_path / charge).get(KEY, "u1") == charge


def test_an_older_folder_keeps_its_symmetry_and_refuses_another(tmp_path):
    sample = ROOT / "tests" / "format_1_accuracy"
    out = shutil.copytree(sample / "stopped", tmp_path / "out")
    outcome = call("run", sample / "input.toml", "--out", out, *settings(nrg__charge_symmetry="su2"))
    assert outcome.code == 2 and KEY in outcome.err
    given = read_input(tomllib.loads((sample / "input.toml").read_text()))
    assert (
        KEY in Job.planned(Request(*given)).calculation.physics
        and KEY not in Job.planned(Request(*given), out).calculation.physics
    )

    # A refinement that was stopped before it had deleted the records of the choice before it.
    choice = json.loads((out / "accuracy.json").read_text())
    choice |= {"physics": choice["physics"] | {KEY: "su2"}, "superseded": [choice["physics"]]}
    (out / "accuracy.json").write_text(json.dumps(choice))
    job = Job.planned(Request(*given), out)
    assert job.calculation.physics == choice["physics"] and job.superseded == choice["superseded"]
