"""Names for the array types used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integers = NDArray[np.int64]
Array = NDArray[Any]
DeviceArray = Any  # an array of the kernels' namespace: NumPy or CuPy
