"""The directions of Sobol's sequence, from the first of Joe and Kuo's (2008) polynomials."""

import functools

from seqpost._core import SOBOL_BITS

# Each axis after the first: its primitive polynomial's bits, and then its first direction numbers.
_AXES = (
    (3, 1),
    (7, 1, 3),
    (11, 1, 3, 1),
    (13, 1, 1, 1),
    (19, 1, 1, 3, 3),
    (25, 1, 3, 5, 13),
    (37, 1, 1, 5, 5, 17),
    (41, 1, 1, 5, 5, 5),
    (47, 1, 1, 7, 11, 19),
    (55, 1, 1, 5, 1, 1),
    (59, 1, 1, 1, 3, 11),
    (61, 1, 3, 5, 5, 31),
    (67, 1, 3, 3, 9, 7, 49),
    (91, 1, 1, 1, 15, 21, 21),
    (97, 1, 3, 1, 13, 27, 49),
    (103, 1, 1, 1, 15, 7, 5),
    (109, 1, 3, 1, 15, 13, 25),
    (115, 1, 1, 5, 5, 19, 61),
    (131, 1, 3, 7, 11, 23, 15, 103),
    (137, 1, 3, 7, 13, 13, 15, 69),
    (143, 1, 1, 3, 13, 7, 35, 63),
    (145, 1, 3, 5, 9, 1, 25, 53),
    (157, 1, 3, 1, 13, 9, 35, 107),
    (167, 1, 3, 1, 5, 27, 61, 31),
    (171, 1, 1, 5, 11, 19, 41, 61),
    (185, 1, 3, 5, 3, 3, 13, 69),
    (191, 1, 1, 7, 13, 1, 19, 1),
    (193, 1, 3, 7, 5, 13, 19, 59),
    (203, 1, 1, 3, 9, 25, 29, 41),
    (211, 1, 3, 5, 13, 23, 1, 55),
    (213, 1, 3, 7, 3, 13, 59, 17),
    (229, 1, 3, 1, 3, 5, 53, 69),
)
# The points also choose a component and a radius, and normals come in pairs.
MOST_DIMS = len(_AXES) - 2


@functools.cache
def directions() -> list[int]:
    """For each axis in turn, with their bits in reverse, as csrc/core/sobol.h takes them."""
    table = [[1] * SOBOL_BITS]
    for polynomial, *numbers in _AXES:
        degree = len(numbers)
        while len(numbers) < SOBOL_BITS:
            new = numbers[-degree]
            for lag in range(1, degree + 1):
                new ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
            numbers.append(new)
        table.append(numbers)
    return [int(f"{m:0{i + 1}b}"[::-1], 2) for numbers in table for i, m in enumerate(numbers)]
