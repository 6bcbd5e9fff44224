"""3p PSFs. They are cheap, so one rank computes each.

    S[A, B, C](e1, e2) = sum_123 (rho A)_12 B_23 C_31 delta(e1 - E_21) delta(e2 - E_31)

The results are invariants (see `symmetry.invariants`), with axes (e1, channel, members..., e2).
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.parallel.team import ALONE
from hpcnrg.psf.environment import OuterOperator, environments
from hpcnrg.psf.triangles import Triangles
from hpcnrg.psf.view import SolvedChain, walk
from hpcnrg.symmetry.space import Family


def three_point(chain: SolvedChain, families: Sequence[Family]) -> Real:
    first, middle, last = families[0], families[1], chain.impurity.space.conjugate(families[2])
    later = environments(chain, first, last, ALONE)
    size = len(chain.grid)
    histogram = chain.kernels.zeros((size * len(last), size * len(first), len(middle)))
    for n, view, (a, b, c) in walk(chain, [first, middle, last], since=min(later)):
        legs = OuterOperator(first, a, later[n][0]), OuterOperator(last, c, later.pop(n)[1])
        triangles = Triangles(view, *legs, middle.irrep, len(middle))
        for pair, block in b.items():
            triangles.add(pair, block)
        triangles.add_to(histogram, slice(0, len(middle)))
    axes = chain.kernels.to_host(histogram).reshape(size, len(last), size, len(first), len(middle))
    return np.einsum("czaxy->axyzc", axes)[:, None]
