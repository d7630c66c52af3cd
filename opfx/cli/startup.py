"""A small solve spends most of its time importing. These cut that by a third."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from opfx.collector import collector_paused

# cvxpy imports every solver that it can find, only to learn that it is there.
_UNUSED_SOLVERS = ("scipy.optimize", "highspy", "osqp", "pyscipopt", "scs", "casadi", "cyipopt")


def use_one_blas_thread() -> None:
    """Everything here is sparse. Call this before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@contextmanager
def importing() -> Iterator[None]:
    """Modules live as long as the process, so the collector need never look at them."""
    loaded = len(sys.modules)
    with collector_paused():
        yield
    if len(sys.modules) > loaded:
        gc.freeze()


def import_cvxpy(solver: str) -> None:
    usual = solver.lower() in ("clarabel", "ecos")
    hidden = [name for name in _UNUSED_SOLVERS if usual and name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        with importing():
            import cvxpy  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]
