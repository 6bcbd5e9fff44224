"""From the tables [[lead]] to the baths of a model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.arrays import Real, by_spin
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.hybridization import Mixture
from hpcnrg.bath.matrix import MatrixHybridization, Normal, Part, Scalar, Superconductor
from hpcnrg.config.bath import LeadTable, named_as_lead
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath, Lead
from hpcnrg.model.mixing import Mixing

_REAL = 1e-7  # the largest imaginary part of a real pairing, over its size


def baths_of_leads(tables: Sequence[LeadTable], base: Path, temperature: float) -> list[Bath]:
    """One for each orbital if no lead mixes or pairs them, and else one for all."""
    leads = [_lead(number, table, base, temperature) for number, table in enumerate(tables)]
    by_orbital = [[lead for lead in leads if lead.amplitudes[a]] for a in range(len(leads[0].amplitudes))]
    apart = all(np.count_nonzero(lead.amplitudes) == 1 and not lead.gap for lead in leads)
    finite = [bool(lead.bath.finite) for lead in leads]
    if apart and (all(finite) or (all(by_orbital) and not any(finite))):
        return [_of_one_orbital(own, a) for a, own in enumerate(by_orbital)]
    keys = {key: x for lead in leads for key, x in _keys(lead, lead.number, lead.amplitudes.tolist()).items()}
    return [Bath(None, [], keys, None, _mixing(leads, temperature), tuple(leads))]


def _lead(number: int, table: LeadTable, base: Path, temperature: float) -> Lead:
    try:
        bath = Bath.of(table.as_bath(), base, temperature)
    except InputError as error:
        raise named_as_lead(error, number) from None
    if bath.fitted and bath.fitted.levels:
        raise InputError(f"lead[{number}].file holds a G0, whose level belongs to no lead. Give a hybridization.")
    if table.gap and bath.depends_on_spin:
        raise InputError(f"lead[{number}] is a superconductor, so its normal state cannot depend on spin. Give one.")
    if bath.finite and not bath.finite.hoppings[:1].any():
        raise InputError(f"lead[{number}] has no level that couples. Remove it.")
    return Lead(number, np.array(table.to, float), bath, table.gap, table.phase)


def _keys(lead: Lead, number: int, to: Any) -> dict[str, Any]:
    own = lead.bath.keys | {"to": to} | ({"gap": lead.gap, "phase": lead.phase} if lead.gap else {})
    return {f"lead[{number}].{key}": value for key, value in own.items()}


def _of_one_orbital(leads: list[Lead], orbital: int) -> Bath:
    sizes = [abs(float(lead.amplitudes[orbital])) for lead in leads]
    keys = {key: x for i, lead in enumerate(leads) for key, x in _keys(lead, i, sizes[i]).items()}
    if chains := [lead.bath.finite for lead in leads if lead.bath.finite]:
        stars = [np.array(chain.star()) * [[1], [size]] for chain, size in zip(chains, sizes, strict=True)]
        energies, couplings = np.hstack(stars)
        return Bath(star_to_chain(energies, couplings), [], keys, leads=tuple(leads))
    if not leads:
        return Bath(Chain(np.zeros(0), np.zeros(0)), [], {"kind": "none"})
    keys |= {"tails": "dropped"} if any("tails" in lead.bath.keys for lead in leads) else {}
    weights, spins = tuple(size**2 for size in sizes), range(max(len(lead.bath.continuum) for lead in leads))
    parts = (tuple(x.bath.continuum[spin % len(x.bath.continuum)] for x in leads) for spin in spins)
    return Bath(None, [Mixture(weights, own) for own in parts], keys, leads=tuple(leads))


def _scalars(lead: Lead) -> list[Scalar]:
    """For spin up and down."""
    return [lead.bath.finite] * 2 if lead.bath.finite else [lead.bath.continuum[0], lead.bath.continuum[-1]]


def _mixing(leads: list[Lead], temperature: float) -> Mixing:
    pairs, polarized = any(lead.gap for lead in leads), any(lead.bath.depends_on_spin for lead in leads)
    parts: list[Part] = []
    for lead in leads:
        matrix, (up, down) = np.outer(lead.amplitudes, lead.amplitudes), _scalars(lead)
        if lead.gap:
            parts.append(Superconductor(matrix, up, lead.gap, lead.phase))
        elif pairs or polarized:
            parts += [Normal(by_spin(matrix, 0 * matrix), up), Normal(by_spin(0 * matrix, matrix), down, pairs)]
        else:
            parts.append(Normal(matrix, up))
    even = all(not x.scalar.energies.any() if isinstance(x.scalar, Chain) else x.scalar.symmetric for x in parts)
    whole = MatrixHybridization(
        parts, len(leads[0].amplitudes), 1 + (pairs or polarized), not polarized if pairs else even
    )
    if not pairs:
        return Mixing(whole, temperature)
    gauge = _gauge(whole.superconductors, Mixing(whole, temperature).probes)
    turned = [replace(x, phase=x.phase - gauge) if isinstance(x, Superconductor) else x for x in parts]
    return Mixing(replace(whole, parts=turned), temperature, gauge)


def _gauge(superconductors: list[Superconductor], nu: Real) -> float:
    """The phase that all elements of the pairing have at all frequencies, up to their sign."""
    each = np.array([part.pairing(np.asarray(1j * nu, complex)) for part in superconductors])
    pairing = each.sum(axis=0) / np.abs(each).max(axis=(0, 2, 3))[:, None, None]
    squares = np.sum(pairing**2)
    gauge = float(np.angle(squares)) / 2 if abs(squares) > _REAL**2 else superconductors[0].phase - np.pi / 2
    gauge = gauge if abs(gauge) > 1e-9 else 0.0
    misses = np.abs((pairing * np.exp(-1j * gauge)).imag)
    if misses.max() > _REAL:
        n, a, b = np.unravel_index(misses.argmax(), misses.shape)
        raise InputError(
            f"lead: the pairing is complex, and no change of phases makes it real. At the frequency {nu[n]:.3g}i, its "
            f"element [{a}, {b}] has another phase than the rest. Leads whose phases differ by other than pi need "
            "equal gaps and band shapes, and amplitudes in proportion."
        )
    return gauge
