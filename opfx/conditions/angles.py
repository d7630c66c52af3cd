"""C2 (Theorem 8): with voltages fixed, every angle stays on the near side of its ellipse."""

import numpy as np

from opfx.conditions.result import Condition, offenders
from opfx.network.model import Network
from opfx.words import counted, quoted


def check_c2(network: Network) -> Condition:
    branches = network.branches
    r, x, shift = branches.z.real, branches.z.imag, np.angle(branches.tap)
    allowed = np.where((r > 0) & (x > 0), np.arctan2(x, r), 0)  # tan⁻¹(b / g)
    failing = (branches.angle_max - shift >= allowed) | (branches.angle_min - shift <= -allowed)
    if not failing.any():
        return Condition(True, "Every branch's angle limits lie within ±tan⁻¹(x / r).")
    first = int(failing.argmax())
    reason = (
        f"On {counted(failing.sum(), 'branch')} the angle limits are missing or too wide, or r or "
        f"x is not above 0: {quoted(branches.ids[first])} needs limits within "
        f"±{np.degrees(allowed[first]):.2f}°."
    )
    return Condition(False, reason, *offenders("branch", branches.ids[failing]))
