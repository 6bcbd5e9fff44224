"""The groups bath/ and nrg/: the chains that stand for the baths, and the flow of their levels."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from hpcnrg.arrays import Real, diagonal
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.model.mixing import Mixing
from hpcnrg.nrg.sites import additions
from hpcnrg.post import Automatic, Context, Covered, Limit, drawing
from hpcnrg.post.drawing import NU, Figure
from hpcnrg.store import Result, formats, orbital_count

_FLOW_LEVELS = 40
_FINER_CHAINS = "Raise nrg.nz, lower nrg.Lambda, and leave nrg.sites at its default"


class Chains(Automatic):
    name = "chains"
    limits: ClassVar = {
        "hybridization": Covered(5e-2, "the chains misrepresent the bath", _FINER_CHAINS),
        "bath_misfit": Limit(
            1e-2, "the fitted bath misses the Matsubara data", "Check that they are a hybridization alone"
        ),
        "bath_beyond_data": Limit(
            0.2, "much of the fitted bath lies beyond the data", "Give more Matsubara frequencies"
        ),
    }

    def write(self, context: Context) -> None:
        _write_bath(context)
        if context.model.matrix:
            _write_matrix(context, context.model.matrix)
        else:
            _write_chains(context)
            _write_tables(context)
        _write_flow(context)

    def warnings(self, context: Context) -> Iterator[str]:
        fits, matrix = context.model.fits, context.model.matrix
        if matrix and any(matrix.phases):
            yield (
                "the bath is complex, and was made real by a change of phases. All results are for the operators "
                f"exp(-i phase) d, with the phases {np.round(matrix.phases, 6).tolist()} of bath/phases."
            )
        yield from dict.fromkeys(text for fitted in fits for text in fitted.warnings)
        if fits and any(needs.real_frequencies for needs in context.input.needs.values()):
            yield (
                "real-frequency results inherit the ambiguity of continuing a Matsubara bath, which no stated error "
                'includes. Give bath.kind = "table" if you have the bath at real frequencies.'
            )


def _write_bath(context: Context) -> None:
    model, calculation, out = context.model, context.calculation, context.out
    lowest = np.pi * context.temperature
    nu = np.geomspace(lowest, max(10 * lowest, context.library.grid.energies[-1]), 200)
    context.out.put("bath/nu", nu, "nu")
    found = np.mean([calculation.chain_hybridization(z, 1j * nu) for z in range(len(calculation.chains))], axis=0)
    exact = model.hybridization_matrices(1j * nu)
    for name, values in (("hybridization", found), ("hybridization_input", exact)):
        out.put_vector(f"bath/{name}", diagonal(values), "nu")
        if model.matrix:
            out.put_matrix(f"bath/matrix/{name}", values, "nu")
    for name, value in (check for fitted in model.fits for check in fitted.checks.items()):
        context.checks[name] = max(context.checks.get(name, 0.0), value)
    if not model.finite:
        roots = np.sqrt(np.abs(diagonal(exact)).max(axis=0))
        sizes = np.outer(roots, roots)
        context.checks["hybridization"] = float(np.max(np.abs(found - exact) / np.where(sizes > 0, sizes, 1.0)))


def _write_chains(context: Context) -> None:
    chains = context.calculation.chains_by_flavour
    for name in ("energies", "hoppings"):
        rows = [getattr(chain, name) for by_z in chains for chain in by_z]
        padded = np.array(np.split(_padded(rows, 0.0), len(chains)))
        context.out.put_vector(f"bath/{name}", np.moveaxis(padded, 0, 2), "z, site")


def _write_matrix(context: Context, matrix: Mixing) -> None:
    """The levels of each z, and a table, so that the folder stands without its file."""
    out, blocks = context.out, context.calculation.discretized.blocks
    out.put("bath/matrix/energies", _padded([block.star.energies for block in blocks], 0.0), "z, level")
    couplings = np.array(
        [_padded(list(rows), 0.0) for rows in zip(*((x.star.couplings @ x.start).T for x in blocks), strict=True)]
    )
    out.put("bath/matrix/couplings", np.moveaxis(couplings, 0, 2), "z, level, index")
    out.put("bath/matrix/channels", matrix.channels.amplitudes, "channel, orbital")
    if any(matrix.phases):
        out.put("bath/phases", matrix.phases, "index")
    if matrix.table:
        out.put("bath/matrix/table/nu", matrix.table[0], "row")
        out.put("bath/matrix/table/Delta", matrix.table[1], "row, index, index'")


def _write_tables(context: Context) -> None:
    """Tabulated baths, so that the folder stands without their files. Shorter ones are padded with NaN."""
    flavours, tables = context.model.flavours, []
    for f in range(len(flavours)):
        continuum = context.model.baths[flavours.orbital(f)].continuum
        own = continuum[flavours.spin(f) % len(continuum)] if continuum else None
        tables.append((own.nu, own.values) if isinstance(own, Tabulated) else (np.zeros(0), np.zeros(0)))
    for name, rows in zip(("nu", "Delta"), zip(*tables, strict=True), strict=True):
        if any(map(len, rows)):
            context.out.put_vector(f"bath/table/{name}", _padded(list(rows), np.nan).T, "row")


def _write_flow(context: Context) -> None:
    """Each shell's lowest multiplet energies, and the largest hopping that it adds, for z = 1."""
    impurity = context.calculation.impurity

    def lowest() -> list[Real]:
        shells = context.levels(context.library.shifts[-1])
        return [impurity.spin_multiplets({q: s.energies for q, s in x.items()})[:_FLOW_LEVELS] for x in shells]

    added = [one.hopping for one in additions(context.calculation.chains[-1], impurity.turns)]
    context.out.put("nrg/levels", _padded(context.library.comm.from_root(lowest), np.nan), "shell, level")
    context.out.put("nrg/hoppings", [0.0, *added], "shell")
    context.out.put("nrg/kept_states", max(summary.kept_states for summary in context.summaries))


def _padded(rows: list[Real], filler: float) -> Real:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=filler) for row in rows])


@Chains.picture("nrg/levels", on_demand=True)
def energy_flow(result: Result) -> Figure:
    """The lowest levels at z = 1, for even and odd numbers of bath sites. Fixed points are plateaus."""
    levels = result["nrg/levels"] - result["nrg/levels"][:, :1]
    sites, label = np.arange(len(levels)), "E"
    turns = orbital_count(result) if result.input["nrg"].get("interleave") else 1
    if "sites" in result.input["nrg"]:  # a Wilson chain
        # One Lambda^(-N/2) would not do: the hoppings of a one-sided or gapped bath fall faster.
        hoppings = formats.shell_hoppings(result)
        hoppings = hoppings[hoppings > 0][1 - len(levels) :]
        if len(hoppings):
            sites, levels = sites[1 : len(hoppings) + 1], levels[1 : len(hoppings) + 1] / hoppings[:, None]
            label = "E / last hopping"
    figure, (axes,) = drawing.panels(1, 2, "Energy flow", (4.8, 3.8))
    top = np.nanmax(levels[len(levels) // 2 :]) * 1.1 or 1.0
    for parity, panel in enumerate(axes):
        chosen = sites % (2 * turns) == parity * turns
        panel.plot(sites[chosen] / turns, levels[chosen], color=f"C{parity}", linewidth=0.8, marker=".", markersize=3)
        panel.set(xlabel=f"bath sites ({'odd' if parity else 'even'})", ylabel=label, ylim=(-0.02 * top, top))
        drawing.whole_ticks(panel)
    return figure


@Chains.picture("checks/hybridization", on_demand=True)
def hybridization(result: Result) -> Figure:
    """The input, and what the chains represent on average."""
    figure, (axes,) = drawing.panels(1, 2, "Hybridization at imaginary frequencies")
    functions: dict[str, drawing.Curves] = {}
    for name, path in (("input", "bath/hybridization_input"), ("chains", "bath/hybridization")):
        functions |= {f"{name} {label}": drawing.parts(x) for label, x in drawing.entries(result, path).items()}
    for panel, part in zip(axes, ("Re", "Im"), strict=True):
        lines = {name: function[part] for name, function in functions.items()}
        drawing.curves(panel, result["bath/nu"], lines, (NU, f"{part} hybridization(i{NU})"), log=True)
    return figure
