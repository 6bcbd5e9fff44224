"""The groups bath/ and nrg/: the chains that stand for the baths, and the flow of their levels."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.bath.hybridization import Tabulated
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
        _write_tables(context)
        _write_flow(context)

    def warnings(self, context: Context) -> Iterator[str]:
        fits = [bath.fitted for bath in context.model.baths if bath.fitted]
        yield from dict.fromkeys(text for fitted in fits for text in fitted.warnings)
        if fits and any(needs.real_frequencies for needs in context.input.needs.values()):
            yield (
                "real-frequency results inherit the ambiguity of continuing a Matsubara bath, which no stated error "
                'includes. Give bath.kind = "table" if you have the bath at real frequencies.'
            )


def _write_bath(context: Context) -> None:
    model, chains, out = context.model, context.calculation.chains_by_flavour, context.out
    lowest = np.pi * context.temperature
    nu = np.geomspace(lowest, max(10 * lowest, context.library.grid.energies[-1]), 200)
    context.out.put("bath/nu", nu, "nu")
    found = np.transpose([np.mean([chain.hybridization(1j * nu) for chain in by_z], axis=0) for by_z in chains])
    exact = model.hybridizations(1j * nu)
    out.put_vector("bath/hybridization", found, "nu")
    out.put_vector("bath/hybridization_input", exact, "nu")
    for name in ("energies", "hoppings"):
        rows = [getattr(chain, name) for by_z in chains for chain in by_z]
        padded = np.array(np.split(_padded(rows, 0.0), len(chains)))
        out.put_vector(f"bath/{name}", np.moveaxis(padded, 0, 2), "z, site")
    for name, value in (check for bath in model.baths if bath.fitted for check in bath.fitted.checks.items()):
        context.checks[name] = max(context.checks.get(name, 0.0), value)
    if any(bath.continuum for bath in model.baths):
        sizes = np.abs(exact).max(axis=0)
        context.checks["hybridization"] = float(np.max(np.abs(found - exact) / np.where(sizes > 0, sizes, 1.0)))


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
