"""The warnings of a run: which checks are poor, what that means, and what to change."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hpcnrg.config import NrgTable
from hpcnrg.post.context import Context

ERROR_LIMIT, UNRESOLVED_LIMIT = 0.02, 0.05
FINER_GRID = "Raise psf.bins_per_decade, or widen the broadening"
MORE_MOMENTA = "Remove lattice.nk if it is given, or else lower accuracy.target, with a new --out"
OVER_LARGEST = "That is a share of the function's largest value. "


class Limit(NamedTuple):
    """The largest good value of a check, what a larger one means, and the remedy. That may name {keep}."""

    largest: float
    meaning: str
    remedy: str


class Covered(Limit):
    """A limit that a met target makes redundant: that allows for it, and the error estimate measures its effect."""


def grid_limit(table: str, remedy: str = FINER_GRID) -> dict[str, Limit]:
    return {f"{table}_spacing_over_width": Limit(0.7, f"[{table}] is sharper than the grid", remedy)}


def keep_key(nrg: NrgTable) -> str:
    return "nrg.keep_multiplets" if nrg.keep_multiplets else "nrg.keep"


def beyond(limits: Mapping[str, Limit], checks: Mapping[str, float], nrg: NrgTable) -> Iterator[str]:
    for check, (largest, meaning, remedy) in limits.items():
        if not checks.get(check, 0.0) <= largest:
            remedy = remedy.format(keep=keep_key(nrg))
            yield f"{meaning} (checks/{check} = {checks[check]:.2g}, above {largest:g}). {remedy}."


def meets_target(context: Context) -> bool:
    """At Matsubara frequencies."""
    return bool(context.errors and context.input.target and context.errors.verdict.error <= context.input.target)


def of_outputs(context: Context) -> Iterator[str]:
    is_met = meets_target(context)
    for output in context.input.outputs:
        limits = {name: x for name, x in output.limits.items() if not (is_met and isinstance(x, Covered))}
        yield from output.warnings(context)
        yield from beyond(limits, context.checks, context.input.nrg)


def missed_targets(context: Context) -> dict[str, float]:
    """The errors of the sharp tables that miss the target, and that finer settings could lower."""
    target, tables = context.input.target, [x for x in context.input.needs.sharp_tables if not _at_floor(context, x)]
    errors = {table: context.checks.get(f"{table}_error", 0.0) for table in tables}
    return {table: error for table, error in errors.items() if target and not error <= target}


def _at_floor(context: Context, table: str) -> bool:
    return context.floors.get(table, 0.0) > (context.input.target or ERROR_LIMIT) / 2


def too_large(context: Context, check: str, subject: str, limit: float, remedy: str) -> Iterator[str]:
    """If this relative error is above the limit."""
    if not (error := context.checks.get(check, 0.0)) <= limit:
        percent = f"{100 * error:.2g}" if error < 0.99 else f"{100 * error:.0f}"
        subject += context.places.get(check, "")
        remedy = remedy.strip().format(keep=keep_key(context.input.nrg))
        yield f"{subject} may be off by {percent} % (checks/{check} = {error:.2g}, above {limit:g}). {remedy}"


def of_side_error(context: Context, check: str, subject: str) -> Iterator[str]:
    """For an error that no target governs."""
    remedy = "Raise nrg.nz, {keep} or psf.bins_per_decade, or widen the broadening."
    return too_large(context, check, subject, max(context.input.target or 0.0, ERROR_LIMIT), remedy)


def of_real_table(context: Context, table: str, subject: str, arrays: str) -> Iterator[str]:
    """For checks/TABLE_error, which a target governs. `arrays` are those that have the errors."""
    settings = context.input
    limit, remedy = settings.target or ERROR_LIMIT, context.real_obstacle
    if not settings.has_continuum:
        limit, remedy = max(limit, ERROR_LIMIT), f"{FINER_GRID}."
    elif table not in settings.needs.sharp_tables:
        remedy = "That includes the bias of its broadening. "
        remedy += f"Without broadening, sigma, b and gamma, [{table}] has none."
    elif _at_floor(context, table):
        remedy = "The susceptibilities have features as narrow as T, which no settings resolve."
    elif not settings.target:
        remedy = "Raise nrg.nz and {keep}, and lower nrg.Lambda, or let accuracy.target choose them."
    return too_large(context, f"{table}_error", subject, limit, f"{remedy} See {arrays} for where it can be trusted.")


def of_resolution(context: Context, check: str, subject: str, arrays: str, measure: str = "") -> Iterator[str]:
    """For the worst error at any frequency. `measure` says what it is relative to."""
    cause = "NRG cannot resolve a feature that is far narrower than T, or than its distance from zero."
    limit = max(UNRESOLVED_LIMIT, context.input.target or 0.0)
    return too_large(context, check, subject, limit, f"{measure}{cause} See {arrays} for where it can be trusted.")
