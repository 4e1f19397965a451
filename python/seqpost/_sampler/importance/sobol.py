"""The direction numbers of Sobol's sequence (Joe and Kuo, 2008), in the form that the engine takes."""

import functools

import numpy as np

from seqpost._core import SOBOL_BITS

# Beyond this many parameters, draws come from ordinary random numbers.
MOST_DIMS = 30
# A point also chooses a component and a radius, and its normals come in pairs.
_AXES = MOST_DIMS + 3


@functools.cache
def directions() -> list[int]:
    """Returns each axis's direction numbers in turn, with their bits reversed for csrc/core/sobol.h."""
    from scipy.stats import qmc

    points = qmc.Sobol(_AXES, scramble=False).random_base2(SOBOL_BITS)
    # SciPy gives the points in Gray-code order, where point 2^k - 1 is the kth direction number.
    fractions = points[2 ** np.arange(1, SOBOL_BITS + 1) - 1].T
    numbers = (fractions * 2**SOBOL_BITS).astype(int).ravel()
    return [int(f"{number:0{SOBOL_BITS}b}"[::-1], 2) for number in numbers]
