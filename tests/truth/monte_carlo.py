"""Kanamori impurities on semicircles, from TRIQS/cthyb 3: Sigma of the first orbital at n = 0 to 3.

Each is from Dyson's equation, with G measured in 36 Legendre polynomials, and averaged over equal flavours and eight
runs. The errors are one standard deviation of Im Sigma. Re Sigma at n = 0 is good to 0.002.
"""

from typing import NamedTuple


class Impurity(NamedTuple):
    model: dict
    bath: dict
    real: float
    imaginary: list[float]
    errors: list[float]

    @property
    def tables(self):
        tables = {"model": {"kind": "kanamori"} | self.model, "bath": {"kind": "semicircle"} | self.bath}
        return tables | {"vertex": {"estimator": "none"}, "matsubara": {"n": [0, 1, 2, 3]}}


_ONE_ELECTRON = {"U": 4.0, "J": 0.6, "eps_d": -1.2, "beta": 20.0}
_WIDE, _NARROW = {"Delta": 0.65, "D": 1.3}, {"Delta": 0.5, "D": 1.0}
IMPURITIES = {
    "two orbitals": Impurity(
        _ONE_ELECTRON | {"orbitals": 2}, _WIDE, 1.682, [-0.133, -0.3095, -0.4295, -0.5118], [0.002] * 4
    ),
    # The mean of two series: -0.081, -0.209, -0.308, -0.382 to 2 %, and -0.0778, -0.2065, -0.3032, -0.3773 to 1.5 %
    "three orbitals": Impurity(
        _ONE_ELECTRON | {"orbitals": 3},
        _WIDE,
        1.895,
        [-0.0791, -0.2073, -0.3047, -0.3791],
        [0.001, 0.0023, 0.0034, 0.0046],
    ),
    "two orbitals, half filled": Impurity(
        {"orbitals": 2, "U": 2.0, "J": 0.4, "eps_d": -2.0, "beta": 20.0},
        _NARROW,
        2.0,
        [-0.4358, -0.596, -0.6274, -0.5987],
        [0.0067, 0.0052, 0.0067, 0.0074],
    ),
    "two orbitals in a crystal field": Impurity(
        {"orbitals": 2, "U": 3.0, "J": 0.5, "eps_d": [-2.2, -1.6], "beta": 25.0},
        {"Delta": 0.6, "D": 1.2},
        2.2238,
        [-0.3069, -0.5374, -0.6573, -0.7227],
        [0.0062, 0.0052, 0.0099, 0.0098],
    ),
    "a Hund metal of three orbitals": Impurity(
        {"orbitals": 3, "U": 2.4, "J": 0.4, "eps_d": -2.6, "beta": 20.0},
        _NARROW,
        2.6969,
        [-0.3896, -0.5435, -0.5992, -0.6186],
        [0.003, 0.0048, 0.0064, 0.0088],
    ),
}
