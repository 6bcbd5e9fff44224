"""Several orbitals need a Lambda at which the real axis is poor, and the errors must say so."""

import numpy as np
import pytest

import hpcnrg


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("discretization", ["intervals", "fitted"])
def test_the_error_of_im_sigma_covers_the_ripple_near_zero(discretization):
    tables = {"model": {"U": 0.2, "T": 2e-3}, "bath": {"Delta": 0.05}, "spectral": {"omega": [0.0, 1e-3, 3e-3]}}
    fine = hpcnrg.run(tables | {"nrg": {"Lambda": 4.0, "nz": 3, "keep": 500}})["spectral/Sigma/up"]
    nrg = {"Lambda": 14.0, "nz": 5, "keep": 300, "discretization": discretization}
    coarse = hpcnrg.run(tables | {"nrg": nrg})["spectral"]
    misses = np.abs((coarse["Sigma/up"] - fine).imag)
    assert misses[0] > 0.05 * abs(fine[0].imag) and (misses < coarse["Sigma_error/up"]).all()
