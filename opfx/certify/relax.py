"""Solve the relaxation, with other solvers and scales until its answer can be trusted."""

import numpy as np

from opfx import tolerances
from opfx.certify.ledger import Ledger
from opfx.certify.verdict import Relaxed, judge
from opfx.errors import InputError, SolverError
from opfx.network.model import Network
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.models import BUILDERS
from opfx.relaxations.program import Program
from opfx.relaxations.scaling import scale_by_solution, widest_scale
from opfx.relaxations.solvers import Attempt

PRECISION = 1e-5  # a gap below this, on a tight relaxation, is the solver's own
_ACCURATE = 1e-6
_MOST_RESCALINGS = 4
_PLAINLY_LOOSE = 100  # times the tolerance: no more careful solve would make it tight

# For a feeder that meets its limits only within their tolerance.
WIDENED = Policy(widening=2 * tolerances.LIMIT)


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
    if outcome.status == "solved":
        return 0.0 if program.is_out_of_scale() else outcome.bound
    return np.inf if outcome.status == "infeasible" else 0.0
