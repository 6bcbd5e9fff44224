"""Impurities written with the Python API, against exact diagonalization of Hamiltonians built without it."""

import gc
import json
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import cycle, product
from math import prod
from types import SimpleNamespace

import numpy as np
import pytest

import hpcnrg
from hpcnrg import ImpuritySolver, InputError, LocalSystem
from tests.harness.commands import ROOT, execute, mpiexec, tokens
from tests.truth.exact import Exact, chain_hamiltonian, fermions, sign

T = 0.25
GAMMA = 0.8
LORENTZIAN = {"broadening": "lorentzian", "b": 0.0, "gamma": GAMMA}
# The error of cubic binning falls as the fourth power of the spacing, and is a few 1e-4 at 12 points per decade.
BINNING = 1e-3
PSF = {"bins_per_decade": 12}
CHAIN = {"kind": "chain", "energies": [0.1, -0.2], "hoppings": [0.4, 0.3]}
NO_BATH = {"kind": "none"}


def chain(sites):
    return {"kind": "chain", **{key: CHAIN[key][:sites] for key in ("energies", "hoppings")}} if sites else NO_BATH


def dense_system(orbitals, spin, sites):
    """Matrices of c[orbital][spin], of the local spin's S_z and S^+, and of the bath's Hamiltonian."""
    m = np.arange(spin, -spin - 1, -1)
    modes = [np.kron(c, np.eye(len(m))) for c in fermions(2 * (orbitals + sites))]
    rest = np.eye(4 ** (orbitals + sites))
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    bath = sum(
        chain_hamiltonian(
            [modes[s], *modes[2 * orbitals + s :: 2]], *(CHAIN[k][:sites] for k in ("energies", "hoppings"))
        )
        for s in (0, 1)
    )
    return [modes[2 * i : 2 * i + 2] for i in range(orbitals)], np.kron(rest, np.diag(m)), np.kron(rest, raising), bath


def case(hamiltonian, dense, operators, sites, **options):
    """`operators` maps a name to the API's operator and the matrix. Names in lower case are fermionic."""
    operators |= {f"{name}+": (ours.dag, matrix.T) for name, (ours, matrix) in operators.items()}

    def select(names):
        names = names.split()
        return *zip(*(operators[name] for name in names), strict=True), [name[0].islower() for name in names]

    solver = ImpuritySolver(hamiltonian, "d", T, chain(sites), psf=PSF, **options)
    return SimpleNamespace(solver=solver, exact=Exact(dense, T), select=select, dense=dense)


@cache
def double_dot(sites=1):
    """Side-coupled, with SU(2) symmetry: the levels are degenerate spin multiplets."""
    system = LocalSystem(["a", "d"])  # the bath need not couple to the first
    c, n = system.c, system.n
    hopping = sum(c("d", s).dag * c("a", s) for s in ("up", "dn"))
    ours = -0.4 * n("d") + n("d", "up") * n("d", "dn") - 0.2 * n("a") + 0.6 * n("a", "up") * n("a", "dn")
    ours += 0.25 * (hopping + hopping.dag)
    (d, a), _, _, dense = dense_system(2, 0, sites)
    nd, na = ([x.T @ x for x in orbital] for orbital in (d, a))
    dense = dense - 0.4 * sum(nd) + nd[0] @ nd[1] - 0.2 * sum(na) + 0.6 * na[0] @ na[1]
    dense += 0.25 * sum(x.T @ y + y.T @ x for x, y in zip(d, a, strict=True))
    operators = {
        "u": (c("d", "up"), d[0]),
        "v": (c("a", "dn"), a[1]),
        "w": (c("a", "up") * n("d", "dn"), a[0] @ nd[1]),
        "N": (n("d", "up"), nd[0]),
        "Z": (system.s_z("a"), (na[0] - na[1]) / 2),
        "M": (system.s_minus("d"), d[1].T @ d[0]),
        "P": (c("d", "up") * c("a", "dn"), d[0] @ a[1]),
    }
    return case(ours, dense, operators, sites)


@cache
def local_spin(length=1.0, field=0.0, sites=1):
    system = LocalSystem(["d"], {"S": length})
    c, n = system.c, system.n
    ours = (
        -0.3 * n("d") + 0.8 * n("d", "up") * n("d", "dn") + 0.35 * system.exchange("d", "S") - field * system.s_z("S")
    )
    ((up, dn),), z, plus, dense = dense_system(1, length, sites)
    dense = dense - 0.3 * (up.T @ up + dn.T @ dn) + 0.8 * up.T @ up @ dn.T @ dn - field * z
    dense += 0.35 / 2 * ((up.T @ up - dn.T @ dn) @ z + dn.T @ up @ plus + up.T @ dn @ plus.T)
    operators = {
        "u": (c("d", "up"), up),
        "v": (c("d", "dn"), dn),
        "w": (c("d", "dn") * system.s_minus("S"), dn @ plus.T),
        "N": (n("d", "up"), up.T @ up),
        "Z": (system.s_z("S"), z),
        "M": (system.s_minus("S"), plus.T),
        "P": (c("d", "up") * c("d", "dn"), up @ dn),
    }
    return case(ours, dense, operators, sites)


MODELS = {"double_dot": double_dot, "spin_1": local_spin, "spin_in_field": lambda: local_spin(0.5, 0.2)}
FEW = ["u w+", "N Z", "M M+", "P+ P", "u u+ Z", "u+ M v", "P u+ v+", "N Z N", "M Z M+"]
FOUR = [("double_dot", "u u+ v v+"), ("spin_in_field", "u N u+ Z"), ("spin_1", "Z Z Z Z"), ("spin_in_field", "N N Z N")]


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        yield from ([items[:1] + block, *rest[:i], *rest[i + 1 :]] for i, block in enumerate(rest))


def exact_matsubara(exact, matrices, multiples, fermionic):
    """The whole correlator and the connected one.

    <T ...> is the sum over partitions of products of cumulants, each with its own beta delta(sum of frequencies).
    """
    multiples = [*multiples, -sum(multiples)]

    @cache
    def moment(block):
        if sum(multiples[i] for i in block) or sum(fermionic[i] for i in block) % 2:
            return 0.0
        arguments = ([items[i] for i in block] for items in (matrices, multiples, fermionic))
        return (-1) ** (len(block) - 1) * exact.matsubara(*arguments) / T

    def cumulant(block):
        splits = (blocks for blocks in partitions(block) if len(blocks) > 1)
        return moment(block) - sum(sign(sum(b, ()), fermionic) * prod(map(cumulant, b)) for b in splits)

    return [(-1) ** (len(matrices) - 1) * T * average(tuple(range(len(matrices)))) for average in (moment, cumulant)]


def assert_close(found, exact, tolerance=BINNING):
    assert np.shape(found) == np.shape(exact)
    assert np.abs(found - np.array(exact)).max() < tolerance * np.abs(exact).max()


@pytest.mark.parametrize("model", MODELS)
def test_expectation_values(model):
    solved = MODELS[model]()
    (a, b), (x, y), _ = solved.select("N Z")
    assert solved.solver.expectation(a * b + 2 * a) == pytest.approx(solved.exact.mean(x @ y + 2 * x), abs=1e-12)


@pytest.mark.parametrize("names", ["u w+", "u+ M v", "u u+ v v+"])
def test_psfs_have_the_exact_moments(names):
    """Cubic binning keeps all moments up to the third, so only round-off and psf.tolerance remain."""
    solved = double_dot()
    operators, matrices, _ = solved.select(names)
    energies, weights = solved.solver.psf(operators)
    assert weights.shape == (len(energies),) * (len(operators) - 1)
    found, exact = [], []
    for powers in product(range(4), repeat=weights.ndim):
        found.append((weights * prod(np.ix_(*(energies**p for p in powers)))).sum())
        exact.append(
            solved.exact.lehmann(list(map(solved.exact.rotate, matrices)), [lambda e, p=p: e**p for p in powers])
        )
    assert_close(found, exact, 1e-9)


@pytest.mark.parametrize(("model", "names"), [*zip(cycle(MODELS), FEW), *FOUR])
def test_matsubara(model, names):
    """With bosons, one, two and three sums of frequencies vanish at these points."""
    solved = MODELS[model]()
    operators, matrices, fermionic = solved.select(names)
    points = np.array([[0, 0, 0], [0, 0, -1], [1, -1, 0], [0, -1, 2]])[:, : len(operators) - 1]
    exact = np.array([exact_matsubara(solved.exact, matrices, m, fermionic) for m in 2 * points + fermionic[:-1]])
    for connected, expected in zip((False, True), exact.T, strict=True):
        assert_close(solved.solver.matsubara(operators, *points.T, connected=connected), expected)


def check_real(solved, names, connected, exact):
    operators = solved.select(names)[0]
    omega = np.array([0.3, -0.55, 0.1])[: len(operators) - 1]
    time_ordered, keldysh = exact([*omega, -omega.sum()])
    assert_close(solved.solver.keldysh(operators, *omega, connected=connected, **LORENTZIAN), keldysh)
    found = solved.solver.zero_temperature(operators, *omega, connected=connected, **LORENTZIAN)
    assert abs(found - time_ordered) < BINNING * np.abs(keldysh).max()


@pytest.mark.parametrize(("model", "names"), [*zip(cycle(MODELS), FEW[1:]), *FOUR[:2]])
def test_real_frequencies(model, names):
    solved = MODELS[model]()
    _, matrices, fermionic = solved.select(names)
    check_real(solved, names, False, lambda omega: solved.exact.real(matrices, omega, GAMMA, fermionic))


def test_double_dot_on_a_longer_chain():
    solved = double_dot(sites=2)
    _, matrices, fermionic = solved.select("u u+ Z")
    check_real(solved, "u u+ Z", False, lambda omega: solved.exact.real(matrices, omega, GAMMA, fermionic))


@pytest.mark.parametrize("names", ["N Z", "u u+ Z", "u w+ u+ w", "u N u+ Z"])
def test_connected_real_frequencies(names):
    """A product of two correlators is one correlator of two independent copies of the system."""
    solved = local_spin(0.5, 0.2, sites=0)
    _, matrices, fermionic = solved.select(names)
    one, parity = np.eye(8), np.diag([1, 1, -1, -1, -1, -1, 1, 1])
    centered = [matrix - solved.exact.mean(matrix) * one for matrix in matrices]
    copies = Exact(np.kron(solved.dense, one) + np.kron(one, solved.dense), T)

    def exact(omega):
        time_ordered, keldysh = solved.exact.real(centered, omega, GAMMA, fermionic)
        for partner in (1, 2, 3) if len(matrices) == 4 else ():
            placed = [
                np.kron(x, one) if i in (0, partner) else np.kron(parity if fermionic[i] else one, x)
                for i, x in enumerate(centered)
            ]
            products = copies.real(placed, omega, GAMMA, fermionic)
            time_ordered, keldysh = time_ordered - products[0], keldysh - products[1]
        return time_ordered, keldysh

    check_real(solved, names, True, exact)


def anderson(U=0.5):
    system = LocalSystem(["d"])
    return system, -0.1 * system.n("d") + U * system.n("d", "up") * system.n("d", "dn")


def test_each_discretization_is_connected_on_its_own():
    """At U = 0 the spins are independent for each z, though their means, which vary with z, are correlated."""
    system, hamiltonian = anderson(U=0.0)
    solver = ImpuritySolver(
        hamiltonian, "d", T, {"Delta": 0.5}, nrg={"sites": 1, "symmetry": "abelian"}, psf={"bins_per_decade": 3}
    )
    d, up, down = system.c("d", "up"), system.n("d", "up"), system.n("d", "dn")
    for operators, point in (([up, down], [0]), ([d, d.dag, down], [0, -1]), ([up, up, up, down], [1, -1, 0])):
        whole, connected = (solver.matsubara(operators, *point, connected=c) for c in (False, True))
        assert abs(connected) < 1e-10 * abs(whole)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_truncated_wilson_chain_gives_the_built_in_result():
    system, hamiltonian = anderson()
    tables = {"bath": {"Delta": 0.1}, "nrg": {"keep": 20, "sites": 3}, "psf": {"bins_per_decade": 2}}
    model = {"U": 0.5, "eps_d": -0.1, "T": 0.02}
    outputs = {"matsubara": {"n": 2, "m": [0, 1]}, "vertex": {"estimator": "direct"}}
    result = hpcnrg.run({"model": model, **tables, **outputs})["matsubara"]
    solver = ImpuritySolver(hamiltonian, "d", 0.02, **tables)
    up, down = system.c("d", "up"), system.c("d", "dn")
    m, n, k = np.ix_(result["m"], result["n"], result["n"])
    assert_close(solver.matsubara([up, up.dag], result["n"]), result["G_direct/up"], 1e-10)
    connected = solver.matsubara([up, up.dag, down, down.dag], n, -n - 1 - m, k + m, connected=True)
    legs = prod(solver.matsubara([up, up.dag], index) for index in (n, n + m, k + m, k))
    assert_close(connected / legs, result["F/up_dn"], 1e-10)


def test_frequencies_broadcast():
    solved = local_spin(0.5, 0.2, sites=0)
    operators = solved.select("u u+ Z")[0]
    first, second = np.array([0.1, -0.4]).reshape(2, 1, 1), np.linspace(-1, 1, 12).reshape(3, 4)
    whole = solved.solver.keldysh(operators, first, second, **LORENTZIAN)
    assert whole.shape == (2, 3, 4, 2, 2, 2)
    assert_close(whole[1, 2, 1], solved.solver.keldysh(operators, -0.4, second[2, 1], **LORENTZIAN), 1e-12)
    constant = solved.solver.matsubara(operators, [1, 1, 1], 0)
    assert constant.shape == (3,) and np.ptp(constant) == 0 and constant[0]


def test_a_correlator_that_symmetry_forbids_is_zero():
    solved = double_dot()
    for names in ("u v+", "u u+ M", "u u v v+"):
        operators = solved.select(names)[0]
        assert solved.solver.matsubara(operators, *[0] * (len(operators) - 1), connected=True) == 0


BAD = LocalSystem(["d", "a"], {"S": 0.5})
GOOD = BAD.n("d") + 2 * BAD.exchange("d", "S") + 3 * BAD.n("a", "up") * BAD.n("a", "dn")
HOP, PAIR = BAD.c("d", "up").dag * BAD.c("a", "up"), BAD.c("d", "up") * BAD.c("d", "dn")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (0.01 * HOP, r"not Hermitian: the term 0.01 c\(d,up\)\^\+ c\(a,up\) "),
        (5 * (HOP + HOP.dag) - 1e-6 * HOP * BAD.n("a", "dn"), r"not Hermitian: the term -1e-06 c\(d,up\)\^\+ c"),
        (0.01 * (PAIR + PAIR.dag), r"the term 0.01 c\(d,..\)(\^\+)? c\(d,..\)(\^\+)? changes the charge"),
        (
            0.01 * (BAD.s_minus("S") + BAD.s_minus("S").dag),
            r"the term 0.01 S-\(S\).* breaks it. Use \"auto\" or \"charge\"",
        ),
        (-0.01 * BAD.s_z("S"), r'"su2" is impossible, because the term -0.01 Sz\(S\) breaks it'),
        (0.01 * (HOP + HOP.dag), r"because the term 0.01 c\(.,up\)\^\+ c\(.,up\) breaks it"),
        (0.01 * BAD.s_z("a") * BAD.s_z("S"), r"because the term -?0.005 c\(a,..\)\^\+ c\(a,..\) Sz\(S\) breaks it"),
        (0.01 * BAD.s_z("d"), r"because the term \S+ c\(d,..\)\^\+ c\(d,..\) breaks it"),
        (-0.01 * BAD.s_z("d") * BAD.s_z("S"), r"because the term .*\(S\)(\^\+)? breaks it"),
    ],
)
def test_the_offending_term_is_named(extra, message):
    with pytest.raises(InputError, match=message):
        ImpuritySolver(GOOD + extra, "d", T, NO_BATH, nrg={"symmetry": "su2"})


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: 1j * HOP, "must be real"),
        (lambda: float("nan") * HOP, "finite"),
        (lambda: HOP + LocalSystem(["d"]).n("d"), "different LocalSystems"),
        (lambda: BAD.c("b", "up"), "Orbitals are"),
        (lambda: BAD.c("d", "down"), "'dn'"),
        (lambda: BAD.s_z("T"), "no orbital or spin 'T'"),
        (lambda: LocalSystem(["d", "d"]), "distinct"),
        (lambda: LocalSystem(["d"], {"S": 0.3}), "length"),
        (lambda: LocalSystem(["d"], {"S": "1/2"}), "length"),
        (lambda: LocalSystem(["d"], ["S"]), "dictionary"),
        (lambda: LocalSystem(2), "list of names"),
        (lambda: LocalSystem(list("abcde")), "limit is 512"),
        (lambda: ImpuritySolver(GOOD, "S", T, NO_BATH), "cannot couple to 'S'"),
        (lambda: ImpuritySolver(GOOD.matrix, "d", T, NO_BATH), "must be an operator"),
        (lambda: ImpuritySolver(GOOD, "d", 0, NO_BATH), "T must be greater than 0"),
        (lambda: ImpuritySolver(GOOD, "d", None, NO_BATH), "T is missing"),
        (lambda: ImpuritySolver(GOOD, "d", T, {"Detla": 0.1}), "Did you mean bath.Delta"),
        (lambda: ImpuritySolver(GOOD, "d", T, {"Delta": 0.1}, nrg={"keep": 10**8, "sites": 30}), "memory"),
        (lambda: ImpuritySolver(GOOD, "d", T, NO_BATH, comm="world"), "communicator"),
    ],
)
def test_bad_models_are_refused(action, message):
    with pytest.raises(InputError, match=message) as caught:
        action()
    assert "\n" not in str(caught.value)


def test_bad_correlators_are_refused():
    solved = local_spin(0.5, 0.2, sites=0)
    (d, n), solver = solved.select("u N")[0], solved.solver
    for action, message in (
        (lambda: solver.matsubara([d, d.dag], 0.5), "integer indices"),
        (lambda: solver.matsubara([d, d.dag], 2**62), "must lie between"),
        (lambda: solver.matsubara([d, d.dag], 0, 0), "take 1 arrays"),
        (lambda: solver.matsubara([d, n], 0), "even number of fermionic"),
        (lambda: solver.matsubara([d + n, d.dag], 0), "mixes fermionic and bosonic"),
        (lambda: solver.matsubara([d, d.dag, n], [0, 1], [0, 1, 2]), "broadcast"),
        (lambda: solver.keldysh([d, d.dag], np.nan), "finite"),
        (lambda: solver.keldysh([d, d.dag], 0.1, gamma=-1), "keldysh.gamma"),
        (lambda: solver.psf([d]), "2, 3 or 4"),
        (lambda: solver.psf([d, HOP]), "different LocalSystems"),
    ):
        with pytest.raises(InputError, match=message):
            action()


def test_truncation_and_a_coarse_grid_warn_at_the_callers_line():
    system, hamiltonian = anderson()
    with pytest.warns(UserWarning, match="Raise nrg.keep") as first:
        solver = ImpuritySolver(hamiltonian, "d", T, CHAIN, nrg={"keep": 5}, psf={"bins_per_decade": 2})
    with pytest.warns(UserWarning, match="sharper than the grid") as second:
        solver.keldysh([system.n("d")] * 3, 1.0, 1.0)
    assert {warning.filename for warning in (*first, *second)} == {__file__}


def test_stored_psfs_are_reused_and_never_mixed_up(tmp_path):
    system, hamiltonian = anderson()
    d, q = system.c("d", "up"), system.c("d", "up") * system.n("d", "dn")

    def values(out, hamiltonian=hamiltonian):
        solver = ImpuritySolver(hamiltonian, "d", T, CHAIN, out=out)
        return np.array([solver.matsubara([a, b.dag], 0) for a, b in ((d, d), (q, q), (d, q), (q, d), (2 * d, d))])

    first, stored = values(tmp_path), tokens(tmp_path)
    assert (values(tmp_path) == first).all() and tokens(tmp_path) == stored
    assert first[2:] == pytest.approx([first[3], first[2], 2 * first[0]]) and len(set(first[:3].round(3))) == 3
    with pytest.raises(InputError, match="hamiltonian"):
        values(tmp_path, hamiltonian + 1e-9 * system.n("d"))


def test_notebook_use_off_the_main_thread_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def cell(U):
        system, hamiltonian = anderson(U)
        d = system.c("d", "up")
        custom = ImpuritySolver(hamiltonian, "d", T, CHAIN).matsubara([d, d.dag], [0, 3])
        tables = {"bath": CHAIN, "vertex": {"estimator": "none"}, "matsubara": {"n": [0, 3]}}
        return custom, hpcnrg.run({"model": {"U": U, "eps_d": -0.1, "T": T}, **tables})["matsubara/G_direct/up"]

    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(cell, (0.5, 1.0, 0.5)))
    for custom, built_in in results:
        assert_close(custom, built_in, 1e-12)
    assert (results[0][0] == results[2][0]).all() and (results[0][0] != results[1][0]).all()
    gc.collect()
    assert not list(tmp_path.iterdir())


SCRIPT = """
import json
import re
from mpi4py import MPI
import hpcnrg

world = MPI.COMM_WORLD
comm = world.Split(world.rank // 2)
system = hpcnrg.LocalSystem(["d"], {"S": 0.5})
d, n = system.c("d", "up"), system.n("d")
U, bath = 0.5 + world.rank // 2, {"kind": "chain", "energies": [0.1], "hoppings": [0.4]}
hamiltonian = U * system.n("d", "up") * system.n("d", "dn") + 0.3 * system.exchange("d", "S")


def values(comm):
    solver = hpcnrg.ImpuritySolver(hamiltonian, "d", 0.25, bath, psf={"bins_per_decade": 2}, comm=comm)
    result = hpcnrg.run({"model": {"U": U, "T": 0.25}, "bath": bath}, comm=comm)
    found = solver.matsubara([n, n, n, n], [[[0]], [[1]]], -1, [0, 1], connected=True).ravel()
    return [*found.real, solver.psf([d, d.dag] * 2)[1].max(), result["observables/double_occupancy"]]


try:
    hpcnrg.ImpuritySolver(hamiltonian + d, "d", 0.25, bath, comm=comm)
except hpcnrg.InputError:
    everything = world.gather([values(comm), values(MPI.COMM_SELF)])
if world.rank == 0:
    print(json.dumps(everything))
"""


def test_sub_communicators_solve_different_problems_at_once(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    outcome = execute(*mpiexec(3), sys.executable, "-m", "mpi4py", "script.py", cwd=tmp_path)
    assert outcome.code == 0, outcome.err
    together, alone = np.array(json.loads(outcome.out)).swapaxes(0, 1)
    assert_close(together, alone, 1e-10)  # only the order of sums differs
    assert np.abs(alone[0] - alone[2]).max() > 1e-3
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


def test_the_code_in_the_docs_runs(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    outcome = execute(sys.executable, "page.py", cwd=tmp_path)
    assert blocks and outcome.code == 0 and not outcome.err, outcome.err
