"""Complex vectors and maps as real ones, with all the real parts before the imaginary parts."""

from typing import Any

import numpy as np
from scipy import sparse

from opfx.arrays import Complexes, Floats


def as_real(z: Complexes) -> Floats:
    return np.concatenate([z.real, z.imag])


def as_complex(x: Floats) -> Complexes:
    return np.asarray(x[: len(x) // 2] + 1j * x[len(x) // 2 :])


def real_map(matrix: Any) -> Any:
    """z ↦ matrix z, dense or sparse."""
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.block_array(blocks, format="csr") if sparse.issparse(matrix) else np.block(blocks)


def conjugating(factor: Complexes) -> Any:
    """z ↦ factor z̄, entry by entry."""
    real, imag = sparse.diags_array(factor.real), sparse.diags_array(factor.imag)
    return sparse.block_array([[real, imag], [imag, -real]], format="csr")


def real_rows(matrix: Complexes) -> Floats:
    """z ↦ Re(matrix z)."""
    return np.concatenate([matrix.real, -matrix.imag], axis=-1)


def block_norms(matrix: Floats) -> Floats:
    """How far each complex entry of the image can move, for a unit move of each of the argument."""
    (a, b), (c, d) = (np.split(half, 2, axis=1) for half in np.split(matrix, 2))
    return np.asarray((np.hypot(a + d, c - b) + np.hypot(a - d, c + b)) / 2)


def row_norms(squares: Floats) -> Floats:
    """For each complex entry, the root of the sum of its two parts of `squares`."""
    return np.asarray(np.sqrt(squares.reshape(2, -1).sum(axis=0)))
