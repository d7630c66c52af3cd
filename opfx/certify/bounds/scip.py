"""The global search: SCIP's spatial branch and bound, until the gap closes or the time is up."""

import threading

import numpy as np

from opfx.certify.bounds.scip_model import ExactModel
from opfx.certify.case import Case
from opfx.certify.points.recovery import flow_near
from opfx.certify.points.sqp import improve
from opfx.errors import SolverError

METHOD = "global search"
_POLL_S = 0.1
_OVERRUN_S = 0.3
_GRACE_S = 1.0
_MOST_RESTARTS = 5


def search(case: Case) -> None:
    account, enclosure = case.account, case.enclosure if case.network.tree.radial else None
    if enclosure:
        enclosure.propagate()
    try:
        problem = ExactModel(case, enclosure)
    except TimeoutError:
        return
    model = problem.model
    ceiling = min(
        account.point.objective if account.point else np.inf,
        enclosure.ceiling if enclosure else np.inf,
    )
    if account.point is not None:
        problem.start_from(account.point)
    share = 0.9  # of the gap: the rest is for the difference between SCIP's point and ours
    for _ in range(_MOST_RESTARTS):
        if account.settled or account.out_of_time():
            return
        _set_goal(problem, share)
        try:
            _optimise(problem)
        except SolverError:
            account.stopped_by = "failure of the global search"
            return
        except TimeoutError:
            account.prove(min(problem.in_objective_units(problem.watcher.bound), ceiling), METHOD)
            return
        interrupted = account.stopped_by == "interrupt"
        status = model.getStatus()
        exhausted = status == "infeasible"
        bound = np.inf if exhausted else problem.in_objective_units(model.getDualbound())
        if status not in ("unbounded", "inforunbd", "unknown"):
            account.prove(min(bound, ceiling), METHOD)
        if model.getNSols() and not account.settled:
            solution = problem.solution()
            account.offer(flow_near(solution), METHOD)
            if not interrupted:
                improve(case, solution, METHOD)
        if interrupted:
            raise KeyboardInterrupt
        if status == "timelimit":
            account.stopped_by = "time limit"
        if status not in ("gaplimit", "duallimit", "sollimit"):
            return
        share /= 3


def _set_goal(problem: ExactModel, share: float) -> None:
    account, model = problem.case.account, problem.model
    model.setParam("limits/time", min(model.getTotalTime() + account.seconds_left(), 1e20))
    if account.point is None:
        # Stop at the first point, so that the repair can make it exact and set the goal.
        model.setParam("limits/solutions", model.getNSolsFound() + 1 if problem.begun else 1)
        return
    allowed = share * account.target_gap * account.denominator
    model.setParam("limits/solutions", -1)
    model.setParam("limits/absgap", allowed / problem.scale.objective)
    model.setParam("limits/dual", problem.program.as_cost(account.point.objective - allowed))


def _optimise(problem: ExactModel) -> None:
    """Run SCIP on another thread, so that Ctrl-C and progress stay with us."""
    account, model, failures = problem.case.account, problem.model, []
    problem.begun, finished = True, threading.Event()

    def work() -> None:
        try:
            model.optimizeNogil()
        except Exception as error:  # such as numerical trouble in its LP solver
            failures.append(error)
        finished.set()

    (thread := threading.Thread(target=work, name="opfx-search", daemon=True)).start()
    try:
        while not finished.wait(_POLL_S):
            account.report(problem.in_objective_units(problem.watcher.bound))
            if account.seconds_left() < -_OVERRUN_S and account.out_of_time():
                model.interruptSolve()  # it is deep in one LP, and is left to end by itself
                raise TimeoutError
    except KeyboardInterrupt:
        model.interruptSolve()
        account.stopped_by = "interrupt"
        # It notices only between two LP solves, which can be a long way off.
        if not finished.wait(_GRACE_S):
            raise
    thread.join()
    if failures:
        raise SolverError(f"the global search failed: {failures[0]}")
