"""The warnings of a run: which checks are poor, what that means, and what to change."""

from collections.abc import Mapping
from typing import NamedTuple

from hpcnrg.accuracy.matsubara import Verdict
from hpcnrg.config.schema import Input, NrgTable
from hpcnrg.post.context import CONTINUATION_LIMIT, Context

ERROR_LIMIT, _UNRESOLVED_LIMIT = 0.02, 0.05
_STATES_LEFT_OUT = 1e5  # by the default psf.tolerance, at most
_FINER = "Raise psf.bins_per_decade, or widen the broadening"
_MORE_MOMENTA = "Remove lattice.nk if it is given, or else lower accuracy.target, with a new --out"
_REAL_LATTICE = "Trust it to no better than that. More points in omega help, and so does removing a broadening"
# name -> the largest good value, what a larger one means, and the remedy
LIMITS = {
    "sum_rule_2p": (1e-6, "the 2p PSFs miss their sum rule", "Lower psf.tolerance"),
    "sum_rule_4p": (1e-5, "the 4p PSFs miss their sum rules", "Lower psf.tolerance"),
    "off_grid_weight": (1e-6, "spectral weight falls off the grid", "Raise psf.bins_per_decade or {keep}"),
    "discarded_weight": (1e-5, "the truncation discards states that matter", "Raise {keep}, or nrg.Lambda"),
    "crossing": (
        2e-2,
        "the vertex breaks crossing symmetry",
        'Raise {keep}, and use vertex.estimator = "symmetric"',
    ),
    "z_spread": (1e-1, "the values of z disagree", "Raise nrg.nz, or lower nrg.Lambda"),
    "orbital_asymmetry": (
        2e-2,
        "interleaving makes equal orbitals differ",
        "Raise {keep} and nrg.nz, or set nrg.interleave = false",
    ),
    "hybridization": (
        5e-2,
        "the chains misrepresent the bath",
        "Raise nrg.nz, lower nrg.Lambda, and leave nrg.sites at its default",
    ),
    "bath_misfit": (1e-2, "the fitted bath misses the Matsubara data", "Check that they are a hybridization alone"),
    "bath_beyond_data": (0.2, "much of the fitted bath lies beyond the data", "Give more Matsubara frequencies"),
    "self_consistency": (2e-2, "the impurity's G is not the lattice's", "Raise {keep} and nrg.nz, with a new --out"),
    "lattice_box": (1e-2, "the sum over nu in chi(q) has not converged", "lattice/box_error says where"),
    "lattice_momenta": (1e-2, "the sum over k in chi(q) has not converged", _MORE_MOMENTA),
    "local_momenta": (1e-2, "the sum over k in the local G has not converged", _MORE_MOMENTA),
    "lattice_real_box": (
        2e-2,
        "the integral over nu in chi(q, omega) misses sharp peaks",
        "Give or raise susceptibility.gamma",
    ),
    "susceptibility_uniform": (
        5e-2,
        "the retarded chi at q = 0 should vanish, and all that is left of it is error",
        "Do not use it. The Matsubara chi has the static response",
    ),
    "lattice_conservation": (5e-2, "the retarded chi at q = 0 does not vanish", _REAL_LATTICE),
    "lattice_kramers_kronig": (5e-2, "Im chi(q, omega) does not add up to the static chi(q)", _REAL_LATTICE),
    "irreducible_box": (2e-2, "the sum over nu in Gamma has not converged", "A divergence of Gamma may be near"),
    "finite_bath_truncated": (
        0.0,
        "this finite bath was truncated, so its solution is not exact",
        "Raise {keep}",
    ),
    "spectral_weight_error": (
        2e-2,
        "the spectral function does not integrate to 1",
        "It may have a line without width, as outside the band. Give or raise spectral.gamma, or raise {keep}",
    ),
    "continuation_spread": (
        3e-2,
        "NRG does not resolve this correlator at some of these frequencies",
        "Raise nrg.nz and {keep}, or give sigma and gamma to see it broadened",
    ),
    "optical_sum_rule": (1e-2, "the optical conductivity misses its sum rule", "See transport/optical_error"),
    "positive_im_sigma": (1e-3, "Im Sigma is positive somewhere", "Raise {keep}, or spectral.sigma"),
    "spectral_spacing_over_width": (
        0.7,
        "[spectral] is sharper than the grid",
        "Raise spectral.sigma or spectral.gamma",
    ),
    "xas_spacing_over_width": (0.7, "[xas] is sharper than the grid", "Raise xas.b or xas.Gamma_p"),
    "susceptibility_spacing_over_width": (0.7, "[susceptibility] is sharper than the grid", _FINER),
    "asymptotics_spacing_over_width": (0.7, "[asymptotics] is sharper than the grid", _FINER),
    "keldysh_spacing_over_width": (0.7, "[keldysh] is sharper than the grid", _FINER),
    "zero_temperature_spacing_over_width": (0.7, "[zero_temperature] is sharper than the grid", _FINER),
    "negative_rixs": (
        1e-3,
        "the RIXS intensity is negative somewhere",
        "Raise psf.bins_per_decade or {keep}, or keep rixs.omega_loss above 100 T",
    ),
    "rixs_spacing_over_width": (0.8, "[rixs] is sharper in omega_in than the grid", _FINER),
    "rixs_loss_spacing_over_width": (0.8, "[rixs] is sharper in omega_loss than the grid", _FINER),
}
# Signs of trouble that a target makes redundant: it allows for them, and its error estimate measures their effect.
_COVERED_BY_TARGET = {"discarded_weight", "crossing", "z_spread", "hybridization", "orbital_asymmetry"}
_OTHER_ERRORS = {
    "dmft_sigma_error": "Sigma in the DMFT loop",
    "xas_error": "the XAS spectrum",
    "rixs_error": "the RIXS spectrum",
}
# The tables that a target governs -> what checks/TABLE_error is about, and the arrays that have the errors
_REAL_TABLES = {
    "spectral": ("Im Sigma of [spectral]", "spectral/Sigma_error"),
    "keldysh": ("the vertex of [keldysh]", "keldysh/F_error"),
    "zero_temperature": ("the vertex of [zero_temperature]", "zero_temperature/F_error"),
    "asymptotics": ("K1 or K2 of [asymptotics]", "asymptotics/*_error"),
    "susceptibility": ("the retarded chi(q) of [susceptibility]", "lattice/chi_retarded_error"),
    "transport": ("a coefficient of [transport]", "transport/*_error"),
}
_OVER_LARGEST = "That is a share of the function's largest value. "
# check -> the functions that it has the worst error of, the arrays that have the errors, and how it is measured
_UNRESOLVED = {
    "spectral_resolution": ("A, Im Sigma or chi of [spectral]", "spectral/*_error", _OVER_LARGEST),
    "lattice_resolution": ("the lattice's Im Sigma", "lattice/Sigma_error", ""),
    "optical_resolution": ("the optical conductivity", "transport/optical_error", _OVER_LARGEST),
}


class Obstacles(NamedTuple):
    """Why the target was not pursued further, at Matsubara frequencies and at real ones."""

    matsubara: str
    real: str


def missed_targets(context: Context) -> dict[str, float]:
    """The errors of the sharp tables that miss the target, and that finer settings could lower."""
    target, tables = context.input.target, [x for x in context.input.sharp_tables if not _at_floor(context, x)]
    errors = {table: context.checks.get(f"{table}_error", 0.0) for table in tables}
    return {table: error for table, error in errors.items() if target and not error <= target}


def _at_floor(context: Context, table: str) -> bool:
    return context.floors.get(table, 0.0) > (context.input.target or ERROR_LIMIT) / 2


def of_checks(nrg: NrgTable, checks: Mapping[str, float]) -> list[str]:
    return [
        f"{meaning} (checks/{name} = {checks[name]:.2g}, above {limit:g}). {remedy.format(keep=_keep(nrg))}."
        for name, (limit, meaning, remedy) in LIMITS.items()
        if not checks.get(name, 0.0) <= limit
    ]


def of_run(context: Context, obstacles: Obstacles) -> list[str]:
    settings, errors, checks = context.input, context.errors, dict(context.checks)
    lost = _STATES_LEFT_OUT * settings.psf.tolerance * (settings.psf.tolerance == context.calculation.loose_tolerance)
    covered: set[str] = set()
    if errors and settings.target and errors.verdict.error <= settings.target:
        lost, covered = max(lost, settings.target / 30), _COVERED_BY_TARGET
    harmless = {name for name in ("sum_rule_2p", "sum_rule_4p") if checks.get(name, 0.0) < lost}
    checks = {name: value for name, value in checks.items() if name not in covered | harmless}
    found = _of_baths(context) + of_checks(settings.nrg, checks)
    if not checks.get("leading_eigenvalue", 0.0) < 1:
        found.append(
            f"the lattice is past an instability {context.places['leading_eigenvalue']} (checks/leading_eigenvalue = "
            f"{checks['leading_eigenvalue']:.3g}, above 1). chi is NaN wherever lattice/eigenvalue exceeds 1, and the "
            "rest is that of the unstable, unordered state. Raise model.T."
        )
    found += [_of_continuation(table, checks, lowest) for table, lowest in context.trusted_from.items() if lowest]
    if errors:
        loose = max(settings.target or 0.0, ERROR_LIMIT)
        verdicts = [("sigma_error", "Sigma", errors.sigma), ("vertex_error", "the vertex", errors.vertex)]
        for name, subject, verdict in verdicts:
            aimed_at = settings.target and verdict is errors.verdict
            if verdict and not verdict.error <= (limit := settings.target if settings.target and aimed_at else loose):
                remedy = _remedy(settings, verdict)
                found.append(
                    _too_large(name, subject, checks, limit, f"{obstacles.matsubara} {remedy}" if aimed_at else remedy)
                )
        remedy = f"Raise nrg.nz, {_keep(settings.nrg)} or psf.bins_per_decade, or widen the broadening."
        poor = {name: subject for name, subject in _OTHER_ERRORS.items() if not checks.get(name, 0.0) <= loose}
        found += [_too_large(name, subject, checks, loose, remedy) for name, subject in poor.items()]
        if not checks.get("thermodynamics_error", 0.0) <= (limit := settings.target or ERROR_LIMIT):
            remedy = f"That is a share of ln 4 or of 1/4. Raise {_keep(settings.nrg)}, or lower nrg.Lambda."
            found.append(_too_large("thermodynamics_error", "the entropy or T chi", checks, limit, remedy))
        if not checks.get("irreducible_error", 0.0) <= (limit := max(loose, _UNRESOLVED_LIMIT)):
            remedy = (
                "Near a divergence, it magnifies the error of F. See matsubara/Gamma_error, and lower accuracy.target."
            )
            found.append(_too_large("irreducible_error", "the irreducible vertex Gamma", checks, limit, remedy))
        if errors.vertex and errors.is_huge and context.model.continuous:
            found.append(
                "model.U is so far above all other scales that the vertex is lost in round-off. A U of 100 times the "
                "band is as good as infinite."
            )
        found += _of_real_tables(context, obstacles.real)
    return [text for text in found if text]


def _of_real_tables(context: Context, obstacle: str) -> list[str]:
    settings, checks, found = context.input, context.checks, []
    finer = f"Raise nrg.nz and {_keep(settings.nrg)}, and lower nrg.Lambda, or let accuracy.target choose them."

    def described(check: str, subject: str, arrays: str, limit: float, remedy: str) -> list[str]:
        where = f" at omega = {context.worst_at[check]:.3g}" if check in context.worst_at else ""
        text = f"{remedy} See {arrays} for where it can be trusted."
        return [] if checks.get(check, 0.0) <= limit else [_too_large(check, subject + where, checks, limit, text)]

    for table, (subject, arrays) in _REAL_TABLES.items():
        limit, remedy = settings.target or ERROR_LIMIT, obstacle if settings.target else finer
        if _at_floor(context, table):
            remedy = "The susceptibilities have features as narrow as T, which no settings resolve."
        if table not in settings.sharp_tables:
            remedy = (
                f"That includes the bias of its broadening. Without broadening, sigma, b and gamma, [{table}] has none."
            )
            if not settings.has_continuum:
                limit, remedy = max(limit, ERROR_LIMIT), f"{_FINER}."
        found += described(f"{table}_error", subject, arrays, limit, remedy)
    for check, (subject, arrays, measure) in _UNRESOLVED.items():
        remedy = f"{measure}NRG cannot resolve a feature that is far narrower than T, or than its distance from zero."
        found += described(check, subject, arrays, max(_UNRESOLVED_LIMIT, settings.target or 0.0), remedy)
    return found


def _of_baths(context: Context) -> list[str]:
    settings, history = context.input, context.calculation.history
    found = list(dict.fromkeys(text for bath in context.model.baths if bath.fitted for text in bath.fitted.warnings))
    found += history.embedding.lattice.warnings if history else []
    if history and settings.dmft and not history.converged:
        found.append(
            f"DMFT has not converged in {len(history.iterations)} iterations (checks/dmft_change = "
            f"{history.iterations[-1].change:.2g}, for a tolerance of {settings.dmft.tolerance:g}), so this result has "
            "no vertex. The loop is stored: raise dmft.max_iterations or dmft.tolerance, and run again."
        )
    elif history and settings.dmft and history.iterations[-1].change > (settings.dmft.tolerance or 0.0):
        found.append(
            f"this folder's DMFT loop ended at a change of {history.iterations[-1].change:.2g}, above dmft.tolerance. "
            "Name it as dmft.start, with a new --out."
        )
    real = settings.spectral or settings.multipoint_tables or settings.transport or settings.xas or settings.rixs
    if real and any(bath.kind == "matsubara" for bath in settings.baths):
        found.append(
            "real-frequency results inherit the ambiguity of continuing a Matsubara bath, which no stated error "
            'includes. Give bath.kind = "table" if you have the bath at real frequencies.'
        )
    return found


def _keep(nrg: NrgTable) -> str:
    return "nrg.keep_multiplets" if nrg.keep_multiplets else "nrg.keep"


def _too_large(name: str, subject: str, checks: Mapping[str, float], limit: float, remedy: str) -> str:
    error = checks[name]
    percent = f"{100 * error:.2g}" if error < 0.99 else f"{100 * error:.0f}"
    return f"{subject} may be off by {percent} % (checks/{name} = {error:.2g}, above {limit:g}). {remedy.strip()}"


def _remedy(settings: Input, verdict: Verdict) -> str:
    if verdict.discretization > verdict.rest:
        remedy = "Most of it is discretization: raise nrg.nz, lower nrg.Lambda, and leave nrg.sites at its default"
    elif settings.wants_vertex:
        remedy = f"Most of it is truncation or binning: raise {_keep(settings.nrg)} and psf.bins_per_decade"
    else:
        remedy = f"Most of it is truncation: raise {_keep(settings.nrg)}"
    return f"{remedy}{'' if settings.target else ', or let accuracy.target choose them'}, with a new --out."


def _of_continuation(table: str, checks: Mapping[str, float], lowest: float) -> str:
    name = f"{table}_continuation"
    if checks[name] <= CONTINUATION_LIMIT:
        return ""
    trusted = "at no frequency" if lowest == float("inf") else f"only at transfer frequencies above {lowest:.2g}"
    return (
        f"broadening moves the [{table}] vertex away from the Matsubara one (checks/{name} = {checks[name]:.2g}, above "
        f"{CONTINUATION_LIMIT:g}). It can be trusted {trusted}. A narrower broadening helps, if nrg.nz and "
        "psf.bins_per_decade allow it."
    )
