"""A custom impurity from Python: the two-stage Kondo effect of a side-coupled double dot.

Only dot d touches the bath, which screens its spin. The spin of dot a is screened in turn at a lower energy,
and this digs a hole into the Kondo peak of d. Run it as `python 10_double_dot.py`, or under `mpiexec -n 2`.
Cost: about 40 s on one core.
"""

import numpy as np
from mpi4py import MPI

import hpcnrg

U, HOPPING, DELTA, T = 0.4, 0.028, 0.08, 1e-6

dots = hpcnrg.LocalSystem(["d", "a"])
hamiltonian = sum(U * (dots.n(dot, "up") - 0.5) * (dots.n(dot, "dn") - 0.5) for dot in ("d", "a"))
hop = sum(dots.c("d", spin).dag * dots.c("a", spin) for spin in ("up", "dn"))
hamiltonian += HOPPING * (hop + hop.dag)

solver = hpcnrg.ImpuritySolver(
    hamiltonian, "d", T, {"kind": "box", "Delta": DELTA}, nrg={"keep": 600}, psf={"bins_per_decade": 6}
)
d, spin = dots.c("d", "up"), dots.s_z("a")

omega = np.geomspace(1e-6, 1, 13)
retarded = solver.keldysh([d, d.dag], omega, sigma=0.7)[:, 1, 0]
susceptibility = -solver.matsubara([spin, spin], 0, connected=True).real

# How the propagator of d responds to a static field on a: a 3p function at (nu, -nu, 0).
n = np.array([0, 10, 100, 1000, 10000])
response = solver.matsubara([d, d.dag, spin], n, -n - 1, connected=True)

if MPI.COMM_WORLD.rank == 0:
    print(f"<S_d . S_a> = {solver.expectation(dots.exchange('d', 'a')):.4f}")
    print(f"static spin susceptibility of a: {susceptibility:.4g}")
    print("\n   omega   pi Delta A_d")
    for frequency, g in zip(omega, retarded, strict=True):
        print(f"{frequency:8.1e}   {-DELTA * g.imag:.3f}")
    print("\n      nu   G_con[d, d^+, S_z of a]")
    for index, value in zip(n, response, strict=True):
        print(f"{(2 * index + 1) * np.pi * T:8.1e}   {value.real:.4g}")
