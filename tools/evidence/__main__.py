import sys

from hpcnrg.parallel.environment import limit_threads

limit_threads()  # before NumPy loads

from tools.evidence import (  # noqa: E402
    batches,
    bethe,
    calibration,
    figures,
    identities,
    keldysh,
    lattice,
    memory,
    orbitals,
    real_errors,
    release,
    report,
    speed,
    stops,
    xray,
)

CASES = {
    "bench": [
        release.first_release,
        release.spectrum,
        release.half_filled,
        release.doped,
        release.small_psf,
        batches.python_share,
        batches.gpu_launches,
        memory.memory_model,
        stops.signals,
        stops.short_jobs,
        speed.error_estimate,
        speed.large_psf,
        speed.su2,
        speed.quickstart,
        speed.paper,
        speed.two_ranks,
        speed.cold,
        speed.doubled,
        speed.keldysh_plane,
        speed.keldysh_volume,
        speed.matsubara_box,
        speed.rixs,
        speed.cluster_model,
        orbitals.hund_vertex,
        orbitals.two_orbital_sigma,
        orbitals.three_orbital_sigma,
        lattice.dmft,
        lattice.real_map,
    ],
    "validate": [
        calibration.calibration,
        calibration.real_calibration,
        real_errors.real_errors,
        bethe.bethe_target,
        bethe.bethe_states,
        bethe.bethe,
        bethe.bethe_cold,
        bethe.convergence,
        bethe.z_averaging,
        bethe.kept_states,
        identities.identities,
        orbitals.decoupled,
        orbitals.hund_identities,
        lattice.monte_carlo,
        lattice.strong_square,
        lattice.real_lattice,
        keldysh.retarded,
        keldysh.fluctuation_dissipation,
        keldysh.weak_coupling,
        xray.mahan,
        xray.core_hole,
    ],
    "figures": [figures.matsubara, figures.weak_coupling, figures.strong_coupling, figures.spectra],
}

script = sys.argv.pop(1)
sys.exit(report.main(f"tools/{script}", CASES[script]))
