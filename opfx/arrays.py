"""Names for the kinds of array in use, and the two operations on them that NumPy lacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]
Array = NDArray[Any]


def given(values: Floats, otherwise: Floats | float) -> Floats:
    """`values`, with `otherwise` wherever one is absent (NaN)."""
    return np.where(np.isnan(values), otherwise, values)


def sum_at(index: Indices, values: Array, size: int) -> Array:
    """The sum of the values that share each index."""
    total = np.zeros(size, values.dtype)
    np.add.at(total, index, values)
    return total
