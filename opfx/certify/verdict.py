"""Judge, in physical terms, whether a solved relaxation was tight."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfx import tolerances
from opfx.arrays import Floats, Indices
from opfx.certify.points.recovery import flow_near, normal_flow
from opfx.network.limits import worst_excess
from opfx.network.model import Network
from opfx.network.multipliers import Multipliers
from opfx.network.point import Point, throughput
from opfx.network.scaling import gap_denominator
from opfx.network.state import Solution, solution_at
from opfx.relaxations.program import Program
from opfx.solvers.compiled import Outcome

_SAME_OBJECTIVE = 1e-4


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved relaxation. `flow` is the power flow at its dispatch, if there is one."""

    program: Program
    solver: str
    value: float
    bound: float
    error: float
    solution: Solution
    looseness: float  # phantom power, in units of its tolerance
    loose: Indices  # worst first
    cycle_condition: bool
    whole_steps: bool
    flow: Point | None
    tight: bool

    @cached_property
    def multipliers(self) -> Multipliers:
        return self.program.multipliers()

    def at(self, point: Point) -> "Relaxed":
        """The same relaxation, with a real point of the same value as its solution."""
        solution, none = solution_at(point), np.zeros(0, int)
        return replace(self, solution=solution, looseness=0.0, loose=none, flow=point, tight=True)

    @property
    def rank_ratio(self) -> float:
        """λ₂/λ₁ of the block of W that is furthest from rank one."""
        state, branches = self.solution.state, self.solution.state.network.branches
        determinants = np.abs(branches.z) ** 2 * state.u * state.excess_ell
        half_trace = (state.u + state.v[branches.to_bus]) / 2
        largest = half_trace + np.sqrt(np.maximum(half_trace**2 - determinants, 0))
        return max([float((determinants / largest**2).max()), *self.program.flows.rank_ratios()])

    @property
    def phantom_loss(self) -> float:
        state = self.solution.state
        return float(state.network.branches.z.real @ state.excess_ell)


def judge(program: Program, outcome: Outcome, solver: str, network: Network) -> Relaxed:
    """The verdict on the last solve of `program`, whose varying inputs were `network`'s."""
    solution = program.solution(network)
    state, z = solution.state, np.abs(network.branches.z)
    # A loose cone on a branch with no impedance or no flow is harmless, so weigh it as power.
    yardstick = max(throughput(network, solution.power), 1e-2 * program.scale.least)
    phantom: Floats = z * state.excess_ell / (tolerances.PHANTOM * yardstick)
    looseness = float(phantom.sum())
    loose = np.flatnonzero(phantom > (min(1, phantom.max() / 10) if looseness > 1 else np.inf))
    closes = not network.has_cycle_condition or bool(
        np.abs(state.cycle_residuals).max() <= tolerances.CYCLE_RAD
    )
    whole = bool((np.abs(solution.steps - solution.steps.round()) <= tolerances.WHOLE_STEP).all())
    value = program.in_objective_units(outcome.value, network)
    looks_tight = looseness <= 1 and closes and whole
    flow = flow_near(solution) if looks_tight else normal_flow(solution)
    reproduced = flow is not None and (
        np.abs(flow.vm - np.abs(state.voltage)).max() <= tolerances.REPRODUCED_PU
        and abs(flow.objective - value) <= _SAME_OBJECTIVE * gap_denominator(flow, program.scale)
    )
    # A relaxation cannot hold an angle limit that is not convex, and is not exact if it breaks one.
    angle_limits = network.branches.angle_min, network.branches.angle_max
    if flow is not None and np.isfinite(angle_limits).any():
        reproduced &= worst_excess(flow) <= _SAME_OBJECTIVE
    return Relaxed(
        program=program,
        solver=solver.lower(),
        value=value,
        bound=program.in_objective_units(outcome.bound, network),
        error=outcome.error,
        solution=solution,
        looseness=looseness,
        loose=loose[np.argsort(-phantom[loose], kind="stable")],
        cycle_condition=closes,
        whole_steps=whole,
        flow=flow,
        tight=bool(looks_tight and reproduced),
    )
