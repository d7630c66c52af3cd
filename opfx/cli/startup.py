"""Settings of the process that shorten a command's start."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from opfx.collector import collector_paused


def use_one_blas_thread() -> None:
    """Start no BLAS threads, which sparse work has no use for. Call it before NumPy loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@contextmanager
def importing() -> Iterator[None]:
    """Keep the cycle collector off the modules loaded within, which are never freed."""
    loaded = len(sys.modules)
    with collector_paused():
        yield
    if len(sys.modules) > loaded:
        gc.freeze()
