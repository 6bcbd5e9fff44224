"""Impurities of the user's own, with PSFs and correlators of any local operators."""

import shutil
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.accuracy import checks_of_chains
from hpcnrg.api.checks import checked_frequencies, warn_if_sharp, warn_of
from hpcnrg.api.correlator import Correlator
from hpcnrg.api.run import FolderPath, scratch_folder
from hpcnrg.arrays import Array, Complex, Real, digest
from hpcnrg.config import WidthTable
from hpcnrg.correlators import Broadening, Formalism, Matsubara, ZeroTemperature, evaluate
from hpcnrg.driver import budget
from hpcnrg.driver.inventory import Inventory, Workload, opened
from hpcnrg.driver.machine import make_kernels, memory_per_rank, one_thread_per_rank
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.stages import complete
from hpcnrg.errors import InputError
from hpcnrg.model import Operator, algebra
from hpcnrg.outputs import read_input, validated
from hpcnrg.parallel.launch import connect
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.post import Setup
from hpcnrg.psf.catalog import Catalog
from hpcnrg.spectra import pairs
from hpcnrg.spectra.formalisms import RealFormalisms
from hpcnrg.spectra.unbroadened import Response
from hpcnrg.store import Settled, stored_physics

Operators = Sequence[Operator]


class ImpuritySolver:
    """A local Hamiltonian whose `orbital` couples to a `bath`, at temperature `T`. Both may be lists.

    The tables `bath` or `lead`, `nrg`, `psf`, `parallel` and `checkpoint` have the keys of an input file. `out`,
    `comm`, `backend` and `progress` are as for `run`. The constructor diagonalizes the chains. PSFs are computed when
    first needed, and then reused. Under MPI, all ranks must make the same calls, and all get the results.

    A correlator of l operators takes the first l - 1 frequencies, as arrays that broadcast; the last is minus
    their sum. `connected` gives the cumulant: all products of lower correlators are subtracted.
    """

    def __init__(
        self,
        hamiltonian: Operator,
        orbital: str | Sequence[str],
        T: float,
        bath: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        *,
        lead: Sequence[Mapping[str, Any]] | None = None,
        nrg: Mapping[str, Any] | None = None,
        psf: Mapping[str, Any] | None = None,
        parallel: Mapping[str, Any] | None = None,
        checkpoint: Mapping[str, Any] | None = None,
        out: FolderPath | None = None,
        comm: Any = None,
        backend: str = "numpy",
        progress: bool = False,
    ) -> None:
        self._hamiltonian, self._comm = hamiltonian, connect(comm)
        self._reporter = Reporter(self._comm, progress)
        # A formalism keeps its broadened kernels, which the next call often needs again.
        self._last_real: dict[tuple[str, WidthTable], tuple[ZeroTemperature, ZeroTemperature]] = {}
        with self._comm.shared_fate():
            tables = {
                "bath": bath,
                "lead": lead,
                "nrg": nrg,
                "psf": psf,
                "parallel": parallel,
                "checkpoint": checkpoint,
            }
            orbitals = [orbital] if isinstance(orbital, str) else orbital
            model = {"kind": "custom", "hamiltonian": hamiltonian, "orbitals": orbitals, "T": T}
            settings, base = read_input({"model": model, **tables})
            if settings.nrg.orbital_symmetry == "rotation":
                raise InputError('nrg.orbital_symmetry = "rotation" cannot take just any operators. Use "auto".')
            stored = {} if out is None else self._comm.from_root(lambda: stored_physics(Path(out)))
            self._setup = Setup.of(settings, base, Settled.of(stored))
            self._calculation = self._setup.calculation
            if (matrix := self._calculation.model.matrix) and (matrix.gauge or any(matrix.phases)):
                raise InputError(
                    "the bath is real only after a change of phases, which would make the operators complex. Give a "
                    "real one, and superconductors with phases such as +-phi/2."
                )
            self._kernels = make_kernels(backend, self._comm)
            self._memory = memory_per_rank(settings.parallel, self._comm)
            self._root = scratch_folder(self._comm) if out is None else Path(out).absolute()
            if out is None and self._comm.rank == 0:
                weakref.finalize(self, shutil.rmtree, self._root, ignore_errors=True)
        with self._solved([], []) as inventory:
            summaries = inventory.summaries()
        self._densities = np.array([summary.local_density[0] for summary in summaries])
        warn_of(self._calculation, self._comm, checks_of_chains(self._calculation.model, summaries), depth=3)

    def expectation(self, operator: Operator) -> float:
        """The thermal expectation value."""
        return float(np.trace(self._densities.mean(axis=0) @ algebra.local_matrix(operator, self._hamiltonian)))

    def psf(self, operators: Operators) -> tuple[Real, Real]:
        """The grid of energies, and the weights of the PSF of 2, 3 or 4 operators in this order, one axis per e_i."""
        matrices = self._matrices(operators)
        with self._solved(matrices, [matrices]) as inventory:
            library = inventory.library()
            if len(matrices) == 4:
                return library.grid.energies.copy(), evaluate.four_point_psf(library, matrices)
            grid = library.fine_grid if len(matrices) == 2 else library.grid
            return grid.energies.copy(), library.few_point(matrices, fine=len(matrices) == 2).mean(axis=0)

    def matsubara(self, operators: Operators, *indices: ArrayLike, connected: bool = False) -> Complex:
        """(-1)^(l-1) <T O_1 ... O_l>. Index n means (2n + 1) pi T for a fermionic operator, and else 2n pi T."""
        self._matrices(operators)
        given = checked_frequencies(indices, len(operators), integers=True)
        multiples = [2 * n + algebra.is_fermionic(o) for n, o in zip(given, operators, strict=False)]
        return self._correlator(Matsubara(), operators, multiples, connected)

    def keldysh(
        self, operators: Operators, *frequencies: ArrayLike, connected: bool = False, **broadening: Any
    ) -> Complex:
        """(-i)^(l-1) <T_c O_1 ... O_l>, with l Keldysh indices as last axes. [..., 1, 0] is the retarded 2p function.

        `broadening`, `sigma`, `b` and `gamma` are as in the input table [keldysh].
        """
        return self._real("keldysh", operators, frequencies, connected, broadening)

    def zero_temperature(
        self, operators: Operators, *frequencies: ArrayLike, connected: bool = False, **broadening: Any
    ) -> Complex:
        """(-i)^(l-1) <T O_1 ... O_l> in real frequencies. The keywords are those of `keldysh`."""
        return self._real("zero_temperature", operators, frequencies, connected, broadening)

    def _real(self, name: str, operators: Operators, omega: tuple, connected: bool, keywords: dict) -> Complex:
        self._matrices(operators)
        calculation, model = self._calculation, self._calculation.model
        table = validated(WidthTable, keywords, f"{name}.").with_widths(name, calculation.temperature, model.continuous)
        given = checked_frequencies(omega, len(operators), integers=False)
        if (name, table) not in self._last_real:
            formalisms = RealFormalisms(calculation.grid, calculation.nrg.spacing, model.relaxes)
            relaxing = formalisms.of_table(name, table)
            self._last_real = {(name, table): (type(relaxing)(relaxing.broadening), relaxing)}
        plain, relaxing = self._last_real[name, table]
        if table.sharp and len(operators) == 2:
            matrix = self._continued(operators, given[0], connected, plain.broadening)
            return matrix if name == "keldysh" else matrix.sum(axis=(-2, -1)) / 2
        grid = calculation.fine_grid if len(operators) == 2 else calculation.grid
        warn_if_sharp(calculation, self._comm, name, plain.broadening, grid, given)
        fermionic_pair = len(operators) == 2 and algebra.is_fermionic(operators[0])
        if relaxing.bosonic == plain.broadening or fermionic_pair:
            return self._correlator(plain, operators, given, connected)
        values = self._correlator(relaxing, operators, given, True)
        if not connected:  # products of lower correlators do not relax
            values += self._correlator(plain, operators, given, False) - self._correlator(plain, operators, given, True)
        return values

    def _continued(self, pair: Operators, omega: Real, connected: bool, broadening: Broadening) -> Complex:
        """The Keldysh matrix of two operators, without broadening."""
        calculation, matrices, spacing = self._calculation, self._matrices(pair), self._calculation.nrg.spacing
        is_fermionic = _statistics(pair)[0]
        choices = [[matrix] if is_fermionic else [matrix, np.eye(len(matrix))] for matrix in matrices]
        with self._solved(matrices, evaluate.orders(choices)) as inventory:
            library = inventory.library()
            if is_fermionic:
                values, spread = pairs.fermionic(library, matrices, spacing, omega.ravel())
            else:
                response = Response(library, matrices, spacing, calculation.model.relaxes)
                means = 0.0 if connected else np.mean(library.means(matrices[0]) * library.means(matrices[1]))
                values, spread = pairs.bosonic(response, float(means), omega.ravel(), broadening)
        uncertain = float(spread.max() / (np.abs(values[:, 1, 0]).max() or np.inf))
        warn_of(calculation, self._comm, {"continuation_spread": uncertain}, depth=5)
        return values.reshape(*omega.shape, 2, 2)

    def _correlator(self, formalism: Formalism, operators: Operators, given: list[Array], connected: bool) -> Complex:
        matrices = self._matrices(operators)
        correlator = Correlator(matrices, _statistics(operators), connected, self._densities)
        with self._solved(matrices, correlator.requests()) as inventory:
            return correlator.at(inventory.library(), formalism, given)

    def _matrices(self, operators: Operators) -> list[Real]:
        if not isinstance(operators, Sequence) or not 2 <= len(operators) <= 4:
            raise InputError("give the operators as a list of 2, 3 or 4.")
        return [algebra.local_matrix(operator, self._hamiltonian) for operator in operators]

    @contextmanager
    def _solved(self, matrices: list[Real], requests: Iterable[Sequence[Real]]) -> Iterator[Inventory]:
        calculation, comm = self._calculation, self._comm
        with comm.shared_fate(), one_thread_per_rank():
            space = calculation.impurity.space
            catalog = Catalog(space, [np.eye(space.size), *matrices], frame=calculation.frame)
            workload = Workload(self._setup.input, calculation, catalog, catalog.tasks(requests))
            comm.from_root(lambda: budget.check_memory(workload, comm.size, self._memory, self._kernels))
            with opened(self._root, workload, self._reporter) as folder:
                folder.basis = "@" + digest(*(np.round(members, 10) for members in catalog.basis().values()))
                inventory = Inventory(workload, folder, comm)
                complete(inventory, self._kernels, StopRequest(), self._reporter)
                yield inventory


def _statistics(operators: Operators) -> list[bool]:
    """Whether each is fermionic."""
    fermionic = list(map(algebra.is_fermionic, operators))
    if sum(fermionic) % 2:
        raise InputError("a correlator needs an even number of fermionic operators.")
    return fermionic
