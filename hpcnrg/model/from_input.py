"""From the table [model] and the baths to their model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.config import ModelTable, NrgTable
from hpcnrg.errors import InputError
from hpcnrg.model import algebra, builtin
from hpcnrg.model.band import split_band
from hpcnrg.model.baths import Bath
from hpcnrg.model.discretized import Discretized
from hpcnrg.model.fitted import Fitted
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.model.model import Model

_LEVEL_DIGITS, _UNEQUAL_FIELDS = 1e-6, 1e-3  # of the bath's half width


def with_levels(table: ModelTable, baths: list[Bath], usual_levels: Sequence[float], usual_field: float) -> ModelTable:
    """eps_d and field from the levels of the spins in any G0, unless given. Near a usual value, they take it."""
    own = [bath.fitted.levels if bath.fitted else [] for bath in baths]
    if baths[0].matrix:
        return _with_level_matrix(table, baths[0].fitted)
    if table.U is None or (table.eps_d is not None and not any(own)):
        return table
    levels = np.array([found or [table.half_filling_level] * 2 for found in own])
    scale = max(bath.half_bandwidth for bath in baths)

    def rounded(value: float, usual: list[float]) -> float:
        """To what the fit can tell. Half filling has more symmetry, and a folder must find its level again."""
        near = (x for x in usual if abs(x - value) < _LEVEL_DIGITS * scale)
        return next(near, float(f"{value:.7g}"))

    means = [rounded(level, [*usual_levels, table.half_filling_level, 0.0]) for level in levels.mean(axis=1)]
    taken: dict[str, Any] = {"eps_d": means[0] if len(set(means)) == 1 else means} if table.eps_d is None else {}
    fields = levels[:, 1] - levels[:, 0]
    if "field" not in table.model_fields_set:
        if np.ptp(fields) > _UNEQUAL_FIELDS * scale:
            raise InputError(
                f"bath: G0 splits the spins of the orbitals by {', '.join(f'{x:.3g}' for x in fields)}, but "
                "model.field is one number for all. Give model.field."
            )
        taken["field"] = rounded(fields.mean(), [usual_field])
    return table.model_copy(update=taken)


def _with_level_matrix(table: ModelTable, fitted: Fitted | None) -> ModelTable:
    levels = fitted.level_matrix if fitted else None
    if table.U is None:
        return table
    if levels is None:
        return table.with_defaults(eps_d=table.half_filling_level)
    hopping = np.diag(np.diag(levels)) - levels
    return table.with_defaults(eps_d=np.diag(levels).tolist(), hopping=hopping.tolist() if hopping.any() else None)


def model_of(table: ModelTable, nrg: NrgTable, baths: list[Bath], shifts: Real | None = None) -> Model:
    """`shifts` are what a lattice adds to the energies of the orbitals."""
    if table.spin:
        levels, rests = zip(*map(split_band, baths), strict=True)
        local, baths = builtin.kondo(table.exchanges, table.spin, levels, table.field), list(rests)
    else:
        local = local_of(table) if table.has_impurity else _first_site(table, nrg, baths)
    if baths[0].matrix and any(phases := baths[0].matrix.phases):
        _require_free_phases(local, phases)
    model = Model.of(local if shifts is None else local.shifted(shifts), baths, nrg.symmetry, nrg.orbital_symmetry)
    mixes = model.flavours.spins_mix if model.matrix else max(map(len, model.flavours.subsets)) > 1
    if shifts is not None and mixes:
        raise InputError(
            "[lattice] needs a diagonal Sigma, so S_z and the parity of each orbital must be conserved. Remove the "
            "terms that mix them, and leave nrg.symmetry and nrg.orbital_symmetry out."
        )
    return model


def _require_free_phases(local: LocalHamiltonian, phases: Sequence[float]) -> None:
    by_flavour = np.repeat(phases, len(local.electrons) // len(phases))
    turn = np.exp(1j * by_flavour @ [np.diag(d.T @ d) for d in local.electrons])
    if np.abs(local.matrix * (np.outer(turn, turn.conj()) - 1)).max() > 1e-6 * np.abs(local.matrix).max():
        raise InputError(
            f"bath is complex. The phases {np.round(phases, 4).tolist()} on its indices would make it real, but the "
            "model's hopping or pair hopping would then be complex. Remove those terms, or give a real bath."
        )


def local_of(table: ModelTable) -> LocalHamiltonian:
    if isinstance(table.orbitals, list):
        return algebra.local_hamiltonian(table.hamiltonian, table.orbitals)
    if table.terms:
        interaction = table.U or 0.0, table.U_prime or 0.0, table.exchanges[0]
        local = builtin.kanamori(*interaction, table.levels, table.terms, table.field, table.U_p)
        return local if table.hopping is None else local.shifted(-table.hoppings)
    return builtin.anderson(table.U or 0.0, table.levels[0], table.field, table.U_p)


def _first_site(table: ModelTable, nrg: NrgTable, baths: list[Bath]) -> LocalHamiltonian:
    chains = Discretized.of(baths, nrg, table.T or 0.0).of_flavour(0, 0)
    if not len(chains[0].energies):
        raise InputError(f'bath: the "{table.kind}" model needs a band, but this bath has no level. Give it weight.')
    return builtin.mahan(float(np.mean([chain.energies[0] for chain in chains])), table.U_p or 0.0)
