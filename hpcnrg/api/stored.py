"""The vertex of a finished run at any frequencies, from its folder alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.accuracy import Errors, MatsubaraVertex, RealVertex, Spectra, Vertex
from hpcnrg.api.checks import checked_frequencies, warn_if_sharp
from hpcnrg.api.run import FolderPath
from hpcnrg.arrays import Array, Mask
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.config import WidthTable
from hpcnrg.correlators import Advance, Frequencies, as_planes
from hpcnrg.driver.inventory import Inventory, Workload
from hpcnrg.driver.machine import one_thread_per_rank
from hpcnrg.errors import InputError
from hpcnrg.model import SPINS, Bath, Operator, model_of
from hpcnrg.model.matrix_baths import tabulated_matrices
from hpcnrg.outputs import read_input, validated
from hpcnrg.parallel.launch import connect
from hpcnrg.post import Input, Setup
from hpcnrg.post.setup import baths_of
from hpcnrg.store import Folder, Physics, Result, Settled, is_scan, load, result_physics
from hpcnrg.vertex import ByNumbers, DenseVertices, leg_frequencies, total


class StoredVertex:
    """F from the PSFs in the output `folder` of a run with a vertex. It changes nothing there.

    A run of `kind = "custom"` needs its `hamiltonian` again. `comm` is as for `run`. Each method takes omega, nu and
    nu' as arrays that broadcast, in the run's convention. It returns F for each name of spins, such as "up_dn", with
    any Keldysh and orbital axes last, as in the result. `part` asks for "F_error" in its place, or for one term of
    the symmetric estimator, such as "core" or "K1_t".
    """

    def __init__(self, folder: FolderPath, hamiltonian: Operator | None = None, comm: Any = None) -> None:
        self._comm, root = connect(comm), Path(folder)
        with self._comm.shared_fate():
            result, physics = load(root, ["bath/table", "bath/matrix/table", "lattice/levels"]), result_physics(root)
            if is_scan(result):
                raise InputError(f"{root} holds a scan. Name the folder of one of its points.")
            tables = result.input | {"model": result.input["model"] | {"hamiltonian": hamiltonian}}
            settings, _ = read_input(tables)
            if not settings.needs.vertex:
                raise InputError(f"{root} has no vertex. Add [matsubara] to its input, and run it again.")
            shifts = np.atleast_1d(result["lattice/levels"]) if "lattice/levels" in result else None
            model = model_of(settings.model, settings.nrg, _baths(settings, result, physics), shifts)
            setup = Setup.of_model(settings, model, Settled.of(physics))
            self._calculation, self._table = setup.calculation, settings.vertex
            if setup.calculation.physics.get("hamiltonian") != physics.get("hamiltonian"):
                raise InputError(f"{root} was run with another Hamiltonian. Give that one.")
            catalog, files = setup.make_catalog(), Folder(root, physics)
            files.refresh(self._comm)
            workload = Workload(setup.input, setup.calculation, catalog, catalog.tasks(setup.common_requests()))
            inventory = Inventory(workload, files, self._comm)
            inventory.require_complete()
            self._library, self._components = inventory.library(), setup.components
            self._spectra = Spectra(setup.calculation, self._library, None)

    def matsubara(self, m: ArrayLike, n: ArrayLike, n_prime: ArrayLike, *, part: str = "F") -> dict[str, Array]:
        """At omega = 2m pi T, nu = (2n + 1) pi T and nu' likewise."""
        m, n, n_prime = checked_frequencies([m, n, n_prime], 4, integers=True)
        vertex = MatsubaraVertex(self._library, self._components, self._spectra_for(part).errors)
        return self._at(vertex, [2 * m, 2 * n + 1, 2 * n_prime + 1], part)

    def keldysh(
        self, omega: ArrayLike, nu: ArrayLike, nu_prime: ArrayLike, *, part: str = "F", **broadening: Any
    ) -> dict[str, Array]:
        """`broadening`, `sigma`, `b` and `gamma` are as in the input table [keldysh]."""
        return self._real("keldysh", [omega, nu, nu_prime], part, broadening)

    def zero_temperature(
        self, omega: ArrayLike, nu: ArrayLike, nu_prime: ArrayLike, *, part: str = "F", **broadening: Any
    ) -> dict[str, Array]:
        """The keywords are those of `keldysh`."""
        return self._real("zero_temperature", [omega, nu, nu_prime], part, broadening)

    def _real(self, name: str, frequencies: list[ArrayLike], part: str, keywords: dict[str, Any]) -> dict[str, Array]:
        calculation, given = self._calculation, checked_frequencies(frequencies, 4, integers=False)
        if calculation.table.has_core_hole:
            raise InputError("the real-frequency vertex is defined without a core hole. Use another model.")
        table = validated(WidthTable, keywords, f"{name}.")
        table = table.with_widths(name, calculation.temperature, calculation.model.continuous)
        vertex = RealVertex(self._spectra_for(part), self._components, name, table)
        with one_thread_per_rank():
            broadening = vertex.formalism.broadening
        warn_if_sharp(calculation, self._comm, name, broadening, calculation.grid, given)
        return self._at(vertex, given, part)

    def _spectra_for(self, part: str) -> Spectra:
        """Collective. Errors take a probe of the vertex, which waits until they are first asked for."""
        terms = dict.fromkeys(name for one in self._components if one.parts for name in ("bare", "core", *one.parts))
        if part not in (names := ["F", "F_error", *terms]):
            why = "" if terms else ' Only vertex.estimator = "symmetric" has terms.'
            raise InputError(f"part must be one of {', '.join(names)}, but is {part!r}.{why}")
        if part == "F_error" and not self._spectra.errors:
            with self._comm.shared_fate(), one_thread_per_rank():
                errors = Errors(self._calculation, self._library, self._components)
                self._spectra = replace(self._spectra, errors=errors)
        return self._spectra

    def _at(self, vertex: Vertex, given: list[Array], part: str) -> dict[str, Array]:
        flavours, table, k = self._calculation.model.flavours, self._table, vertex.formalism.indices
        plane, stacked = as_planes(leg_frequencies(table.convention, *given)[:3])
        evaluate = partial(self._evaluate, vertex, part)
        with self._comm.shared_fate(), one_thread_per_rank():
            dense = DenseVertices(self._library, vertex.formalism, flavours, self._components, stacked, evaluate)
            found = [dense[index] for index in range(len(stacked))]
        count, vertices = flavours.orbitals, {}
        for name in found[0]:
            values = np.array([np.broadcast_to(f[name], (*plane, *f[name].shape[2:])) for f in found])
            values = values.reshape(-1, *(count, k) * 4).transpose(0, 2, 4, 6, 8, 1, 3, 5, 7)
            if table.components:
                values = np.where(self._computed(name), values, np.nan)
            vertices[name] = values.reshape((*given[0].shape, *(size for size in values.shape[1:] if size > 1)))
        copies = {"dn_dn": "up_up", "dn_up": "up_dn"} if flavours.spin_flip else {}
        return vertices | {name: vertices[same] for name, same in copies.items() if same in vertices}

    def _computed(self, spins: str) -> Mask:
        """By four orbitals."""
        flavours = self._calculation.model.flavours
        computed = np.zeros((flavours.orbitals,) * 4, bool)
        for legs in (legs for one in self._components for legs in one.entries if flavours.spin_name(legs) == spins):
            computed[tuple(map(flavours.orbital, legs))] = True
        return computed

    def _evaluate(self, vertex: Vertex, part: str, planes: Sequence[Frequencies], advance: Advance) -> ByNumbers:
        if part not in ("F", "F_error", "core"):
            parts = vertex.asymptotics(planes, part).parts
            return lambda i, j: parts[i][j].get(part, 0 * parts[i][j]["bare"])
        solved = vertex.solve(planes, advance, with_errors=part == "F_error")
        if error := solved.error:
            return lambda i, j: error(i, j, total(solved.parts[i][j]))
        return lambda i, j: total(solved.parts[i][j]) if part == "F" else solved.parts[i][j][part]


def _baths(settings: Input, result: Result, physics: Physics) -> list[Bath]:
    """From the result's own tables. If it has none, any files are looked for in the working directory."""
    if "bath/matrix/table" in result:
        nu, values = (result[f"bath/matrix/table/{name}"] for name in ("nu", "Delta"))
        return tabulated_matrices("table", nu, values, settings.temperature, settings.model.orbital_count)
    if "bath/table" not in result:
        return baths_of(settings, Path.cwd(), Settled.of(physics))
    baths, count = [], settings.model.orbital_count
    for a in range(count):
        prefix, tables = "bath." if count == 1 else f"bath[{a}].", []
        for spin in filter(lambda spin: f"bath/table/nu/{spin}" in result, SPINS):
            rows = np.array([result[f"bath/table/{name}/{spin}"].reshape(-1, count)[:, a] for name in ("nu", "Delta")])
            tables.append(rows[:, np.isfinite(rows[0])])
        given = settings.baths and settings.baths[a].kind == "table" and settings.baths[a].depends_on_spin
        polarized = given or not np.array_equal(tables[0], tables[-1])
        if tables[0].size:
            keys = {key.removeprefix(prefix): value for key, value in physics.items() if key.startswith(prefix)}
            baths.append(Bath(None, [Tabulated(*rows) for rows in (tables if polarized else tables[:1])], keys))
        else:
            baths.append(Bath.of(settings.baths[a], Path.cwd(), settings.temperature))
    return baths
