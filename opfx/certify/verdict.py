"""Solve the relaxation, and judge in physical terms whether it was tight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfx import tolerances
from opfx.arrays import Floats, Indices
from opfx.certify.ledger import Ledger, gap_denominator
from opfx.certify.recovery import flow_near, normal_flow
from opfx.errors import InputError, SolverError
from opfx.network.limits import worst_excess
from opfx.network.model import Network
from opfx.network.point import Point, throughput
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.models import BUILDERS
from opfx.relaxations.program import Multipliers, Program, Solution
from opfx.relaxations.scaling import scale_by_solution, widest_scale
from opfx.relaxations.solvers import Attempt, Outcome

PRECISION = 1e-5  # a gap below this, on a tight relaxation, is the solver's own
_ACCURATE = 1e-6
_MOST_RESCALINGS = 4
_PLAINLY_LOOSE = 100  # times the tolerance: no more careful solve would make it tight
_SAME_OBJECTIVE = 1e-4

# For a feeder that meets its limits only within their tolerance.
WIDENED = Policy(widening=2 * tolerances.LIMIT)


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
    """`program` has just been solved, with `network`'s values for any varying inputs."""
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
    if (
        flow is not None
        and np.isfinite([network.branches.angle_min, network.branches.angle_max]).any()
    ):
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


def relax(
    ledger: Ledger, model: str, ladder: list[Attempt], policy: Policy | None = None
) -> Relaxed | None:
    """Enter the relaxation's bound, and its point if it is tight. None means proved infeasible.

    A result that neither settles the ledger nor is plainly inexact may owe that to the solver. The
    next attempt then takes over, scaled by the power that the last one found flowing.
    """
    network, scale = ledger.network, ledger.scale
    method = "relaxation" if policy is None or policy.widening else f"{model} relaxation"
    results: list[Relaxed] = []
    unbounded = False
    pending, rescalings = list(ladder), _MOST_RESCALINGS
    while pending:
        program = Program(network, scale, BUILDERS[model](network, scale), policy)
        outcome = program.compile(attempt := pending.pop(0)).solve()
        unbounded |= outcome.status == "unbounded"
        if outcome.status == "infeasible" and not results:
            ledger.prove(np.inf, method)
            return None
        if outcome.status != "solved":
            if not pending and not results and rescalings == _MOST_RESCALINGS:
                scale, pending, rescalings = widest_scale(network), list(ladder), rescalings - 1
            continue
        if program.is_out_of_scale() and rescalings:
            solution = program.solution()
            scale = scale_by_solution(network, solution.power, solution.state)
            pending, rescalings = list(ladder), rescalings - 1
            continue
        results.append(relaxed := judge(program, outcome, attempt.solver, network))
        bound = -np.inf if program.is_out_of_scale() else relaxed.bound
        ledger.prove(max(bound, _least_conceivable(network)), method)
        if relaxed.tight:
            ledger.offer(relaxed.flow, method, relaxed.multipliers)
        if ledger.gap <= min(ledger.target_gap, PRECISION) or _plainly_inexact(relaxed):
            break
        scale = scale_by_solution(network, relaxed.solution.power, relaxed.solution.state)
    if results:
        return min(results, key=lambda relaxed: (not relaxed.tight, relaxed.error))
    if unbounded:
        raise InputError(
            "the objective has no lower bound: some power can grow without end. Give the "
            "generators and sources limits, or check the signs of their costs."
        )
    if policy is not None:
        raise SolverError("every solver stalled on the relaxation. Check the feeder's units.")
    if _least_excess(ledger, model, ladder) > tolerances.LIMIT:
        ledger.prove(np.inf, method)
        return None
    return relax(ledger, model, ladder, WIDENED)


def _least_conceivable(network: Network) -> float:
    """Losses and curtailment cannot be negative, whatever a solver's last digits say."""
    passive = (network.branches.z.real >= 0).all() and (network.branches.y.real >= 0).all()
    name = network.objective.name
    return 0.0 if name == "curtailment" or (name == "losses" and passive) else -np.inf


def _plainly_inexact(relaxed: Relaxed) -> bool:
    residuals = relaxed.solution.state.cycle_residuals * (not relaxed.cycle_condition)
    return relaxed.error <= _ACCURATE and (
        relaxed.looseness > _PLAINLY_LOOSE * max(1, relaxed.error / 1e-9)
        or np.abs(residuals).max() > _PLAINLY_LOOSE * tolerances.CYCLE_RAD
        or not relaxed.whole_steps
    )


def _least_excess(ledger: Ledger, model: str, ladder: list[Attempt]) -> float:
    """Solvers stall where the limits leave almost no room. Ask how far they must give instead."""
    network, scale = ledger.network, ledger.scale
    program = Program(network, scale, BUILDERS[model](network, scale), Policy(elastic=True))
    outcome = program.solve(ladder, program.enforcement.total_excess)
    return np.inf if outcome.status == "infeasible" else outcome.bound
