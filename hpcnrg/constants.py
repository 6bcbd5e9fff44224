"""The fitted constants of the error and cost models. Each class names the command that refits its numbers.

docs/accuracy.md and docs/performance.md describe the models. The rates are the relative errors of `accuracy.rates`.
"""


class MatsubaraFit:
    """tools/refit matsubara"""

    misfit_squared_metal = 1.5  # the discretization rate, over the square of each chain's misfit of a metallic bath
    misfit_squared_gap = 0.3  # the same for a gapped bath, across which the impurity responds almost linearly
    bulla_one_orbital = 1.3  # the truncation rate, over the relative difference of Bulla's and Kugler's Sigma
    round_off = 1e-7  # what single precision adds to the truncation rate, over the reach of the bath in units of T
    first_order = 0.004  # of U: a Sigma below this, as for U < Delta / 10, is dwarfed by the error of Bulla's
    lost_weight = 8.0  # the truncation rate, over the weight that psf.tolerance leaves out
    rational_binning = 0.25  # the binning rate, over the fourth power of the grid's step. Cubic binning has 1
    nearest_binning = 0.3  # the same, over the step itself
    discretization = 1.15  # the relative error of Sigma and F, over the discretization rate
    sigma_margin = 1.25  # on all rates, for Sigma
    local_mean = 1.0  # the error of an occupation, over those rates times its distance from that at infinite T
    free_energy = 0.01  # the error of a grand potential, over the usual truncation rate times the half bandwidth
    by_propagator = 2.0  # the largest error of Sigma, over that of 1/G
    by_rival = 1.3  # the error of F, over its difference from the asymmetric estimator
    least_truncation = 0.7  # that error is at least this times the truncation rate,
    least_binning = 0.2  # plus this times the binning rate,
    most_truncation = 15.0  # and at most this times the truncation rate,
    most_binning = 8.0  # plus this times the binning rate
    cancelling = 0.15  # of the largest F - F0: where the channels cancel, their errors do not
    scatter = 5.0  # without a rival, the error of F over the second-order part of the discretization rate
    amputation_asymmetric = 0.1  # amputated legs magnify errors by this times the highest frequency
    amputation_direct = 0.6  # the same with four amputated legs


class OrbitalFit:
    """tools/refit orbitals. For several orbitals, these take the place of their namesakes in MatsubaraFit."""

    bulla = 1.5  # the truncation rate, over the relative difference of Bulla's and Kugler's Sigma
    misfit = 0.5  # the discretization rate, over the mean misfit of the chains
    misfit_squared = 0.3  # the same, over the square of each chain's misfit
    spread_squared = 1.0  # the same, over the square of the relative spread of Sigma among the chains
    states_two = 1.4  # the states that a target of 0.01 starts from, over the usual ones of StatesFit, for two orbitals
    states_three = 7.0  # the same for three
    by_propagator = 1.0  # the largest error of Re Sigma, over the rate times 1/G at the lowest frequency


class RealFit:
    """tools/refit real"""

    product_decay = 6.1  # a product of two spectra keeps the ripple exp(-this / ln Lambda)
    level_ripple = 300.0  # a continued function's relative error, over exp(-pi^2 / the levels' spacing)
    sigma_spread = 1.8  # the error of Sigma, over the spread of the rational fits
    sigma_discretization = 1.6  # its relative error, over the discretization rate
    sigma_truncation = 0.3  # the same over the truncation rate, for one orbital
    sigma_ripple = 0.1  # the same over the product's ripple
    sigma_ripple_at_peak = 0.35  # more of that, where Im Sigma is largest
    sigma_ripple_at_zero = 130.0  # that of Im Sigma within 3 T of zero, over the ripple to the power 2.5
    sigma_in_g = 0.7  # the share of each part's error that G feels, since each has the spread of the complex value
    chi_spread = 2.0  # the error of chi, over the spread of the rational fits
    chi_discretization = 0.6  # its relative error, over the discretization rate
    chi_truncation = 0.4  # the same over the truncation rate, for one orbital
    vertex_discretization = 1.4  # the relative error of F, over the discretization rate
    vertex_truncation = 0.35  # the same over the truncation rate, for one orbital
    vertex_ripple = 0.3  # the same over the product's ripple
    by_rival = 1.2  # the error of F, over its change with a wider kernel
    most_understatement = 3.0  # the largest factor on that, where the susceptibilities show that it falls short
    of_loop = 0.5  # the share of the DMFT loop's error of Sigma that reaches a function through the bath


class LadderFit:
    """tools/refit ladders"""

    overlap = 0.6  # on the terms of the error of Gamma, which count the same thing twice
    of_loop = 0.5  # the share of the DMFT loop's error of Sigma that reaches chi(q)
    omitted = 0.5  # the error of the dual fermions' Sigma, over the leading diagram that their ladder omits
    near_zero = 0.04  # the q, in units of 2 pi, within which the retarded chi has the error that it has at q = 0


class ThermalFit:
    """tools/refit thermodynamics"""

    by_rival = 2.5  # the error of S and T chi, over their change with half the states
    by_misfit = 2.0  # the shift of their curves in ln T, over the discretization rate
    by_ripple = 0.3  # the same over the product's ripple
    chi_per_entropy = 0.05  # the least error of T chi, over that of S. Free fermions have T chi = 0.076 S


class GapFit:
    """tools/refit gap"""

    by_rival = 1.5  # the error of a state in the gap, over its change with half the states
    by_misfit = 1.0  # the same, over its change with Delta by the discretization rate
    by_spread = 0.1  # the same, over its range among the chains and their number
    by_quasiparticles = 4.0  # the relative error of a line's weight, over exp(-gap / T)


class XrayFit:
    """tools/refit xray"""

    discarded = 3.0  # the truncation error of a spectrum, over the root of the discarded weight
    cubic_grid = 0.04  # its relative error, over the fourth power of the grid's spacing over the width
    nearest_grid = 0.1  # the same with the nearest binning, over the first power


class StatesFit:
    """tools/refit states"""

    usual = 450.0  # the states that leave the truncation rate 0.0065, for one orbital at Lambda = 8
    lambda_power = 0.8  # they grow as (8 / Lambda) to this power, for each orbital
    per_orbital = 14.5  # their factor for each further orbital. Adaptive cuts and the default psf.tolerance follow it
    error_power = 1.5  # the truncation rate of Sigma falls at least with this power of the states


class TimeFit:
    """tools/refit time. Work is counted in operations at a core's dgemm rate, so one measurement scales it all."""

    per_number = 40.0  # allocating, clearing and copying one number
    per_block = 1.5e6  # Python's work for one block
    single_precision = 1.6  # the speed of all work in single precision, over that in double
    eigensolver = 60.0  # for a sector, over the cube of its size
    sector_blocks = 40.0  # the blocks that Python handles for each sector that is diagonalized
    row_span = 0.6  # the slices that one row of a block reaches, over those of the whole shell
    reading = 200.0  # for each number of a stored 4p PSF, in one pass of the post-processing
    histogram = 300.0  # for each number of an order's PSF, before its convolution
    point = 800.0  # for each frequency point and order: attaching the legs
    last_axis = 14.0  # the same for each energy of the last axis
    real_axis = 3.0  # a real-frequency convolution, over a Matsubara one
    second = 5e10  # the unit of parts whose time goes to fits and small arrays
    start = 5.0  # seconds for the start and the pictures
    iterations = 10.0  # of a usual DMFT loop
    renewal = 0.6  # seconds for the sums over k and the fit, in each iteration
    own_chains = 1.5  # an output that diagonalizes chains of its own, over one diagonalization of each
    refining = 1.0  # a finer job takes twice as long again, and half of the runs with real frequencies need one


class MemoryFit:
    """tools/refit memory"""

    idle = 0.22e9  # bytes of Python, NumPy, numba and MPI
    kernel_tables = 4e7  # bytes of the tabulated kernels of the post-processing
    neighbour = 0.8  # the mean size of a coupled sector, over the sector's own
    halo = 0.4  # the share of a shell that a rank needs of the others, times the root of their number
    adaptive_share = 0.6  # of the allowed states, that an adaptive shell is guessed to keep
    active_share = 0.7  # of the kept states, that are guessed to have thermal weight
    kept_families = 10.0  # of kept blocks, in all 2p sweeps of one orbital's chain
    kept_families_two = 12.0  # the same for two orbitals
    kept_families_three = 25.0  # the same for three
    point = 900.0  # bytes of indices for each frequency point
    point_isospin = 1500.0  # the same with SU(2) charge
    ladder_point = 900.0  # bytes for each momentum and frequency of chi(q)
    ladder_plane = 6e4  # bytes of a transfer frequency's rule and legs, which are all made beforehand
    momenta = 2e8  # bytes of the grids of momenta for chi(q, omega), and for transport
    refining = 1.15  # a run that may refine, over its first job
