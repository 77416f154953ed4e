"""The linear program over long-run fractions W[state, action], for independent processes.

minimise    Σ cost · W
subject to  W ≥ 0,  Σ W = 1                              for each process
            Σ_a W[k, a] = Σ_{i,a} W[i, a] P[i, a, k]     for each process and state k
            Σ limit · W ≤ ceiling                        for each of a process's limits
            Σ spending · W ≤ budget                      over all processes
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from ppl_nas.core.arrays import Array, Bools, Floats
from ppl_nas.core.errors import InputError

_HIGHS = {
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_ROUNDING = 1e-14


class NoFeasiblePolicy(Exception):
    """The constraints cannot all hold."""


@dataclass(frozen=True, eq=False)
class Process:
    """``transitions`` is [state, action, next], ``limits`` [limit, state, action]."""

    transitions: Floats
    allowed: Bools
    spending: Floats
    limits: Floats
    ceilings: Floats

    @cached_property
    def balance(self) -> Floats:
        """Outflow less inflow for each state, then the total, over the allowed options."""
        inflow = self.transitions[self.allowed].T.copy()
        states, options = np.nonzero(self.allowed)[0], np.arange(inflow.shape[1])
        # Summing the moves away keeps rare ones, which 1 − P(stay) would round off.
        inflow[states, options] = 0.0
        inflow[states, options] = -inflow.sum(axis=0)
        return np.vstack([-inflow / _largest(inflow)[:, None], np.ones(len(options))])


@dataclass(frozen=True, eq=False)
class Share:
    """One process's part of a solution.

    ``prices`` is the fall in cost for each unit that a ceiling is raised. ``regret`` is each
    option's reduced cost: zero for those in use, and not negative for the others.
    """

    fractions: Floats
    prices: Floats
    regret: Floats


@dataclass
class Clock:
    """Tells the time spent inside the solver from that spent stating programs for it."""

    solving_s: float = 0.0
    started: float = field(default_factory=time.perf_counter)

    def building_s(self) -> float:
        """All the time so far that was not the solver's."""
        return time.perf_counter() - self.started - self.solving_s


def solve_together(
    processes: Sequence[Process], costs: Sequence[Floats], budget: float | None, clock: Clock
) -> tuple[list[Share], float]:
    """Solve one program. Returns each process's share, and the price of the budget."""
    vectors = [cost[item.allowed] for item, cost in zip(processes, costs, strict=True)]
    # Processes that nothing couples can each be scaled to their own costs.
    units = [_typical(v) for v in vectors] if budget is None else [_typical(np.hstack(vectors))]
    units *= len(processes) // len(units)
    objective = np.concatenate([v / unit for v, unit in zip(vectors, units, strict=True)])
    balance = _block_diagonal([item.balance for item in processes])
    totals = np.zeros(balance.shape[0])
    totals[np.cumsum([len(item.balance) for item in processes]) - 1] = 1.0
    limits = _block_diagonal([item.limits[:, item.allowed] for item in processes])
    ceilings = np.concatenate([item.ceilings for item in processes])
    if budget is not None:
        spending = np.concatenate([item.spending[item.allowed] for item in processes])
        limits = sparse.vstack([limits, sparse.csr_array(spending[None])], format="csr")
        ceilings = np.append(ceilings, budget)
    scales = np.where(np.abs(ceilings) > 1, np.abs(ceilings), 1.0)

    fractions = cp.Variable(len(objective), bounds=[0, None])
    constraints = [balance @ fractions == totals]
    if len(ceilings):
        constraints.append(sparse.diags_array(1 / scales) @ limits @ fractions <= ceilings / scales)
    _run(cp.Problem(cp.Minimize(objective @ fractions), constraints), clock)

    prices = np.maximum(constraints[-1].dual_value, 0) / scales if len(ceilings) else ceilings
    regret = objective + balance.T @ constraints[0].dual_value + limits.T @ prices
    values = np.where(fractions.value > _ROUNDING, fractions.value, 0.0)
    shares, column, row = [], 0, 0
    for item, vector, unit in zip(processes, vectors, units, strict=True):
        tables = np.zeros((2, *item.allowed.shape))
        tables[0][item.allowed] = values[column : column + len(vector)]
        tables[1][item.allowed] = np.maximum(regret[column : column + len(vector)], 0) * unit
        shares.append(Share(tables[0], prices[row : row + len(item.ceilings)] * unit, tables[1]))
        column, row = column + len(vector), row + len(item.ceilings)
    return shares, 0.0 if budget is None else float(prices[-1] * units[0])


def _run(problem: cp.Problem, clock: Clock) -> None:
    data, chain, inverse = problem.get_problem_data(cp.HIGHS, canon_backend="SCIPY")
    status = None
    # The solver's own defaults are looser, and settle some problems that the first try cannot.
    for options in (_HIGHS, {}):
        start = time.perf_counter()
        answer = chain.solve_via_data(problem, data, solver_opts={"highs_options": dict(options)})
        clock.solving_s += time.perf_counter() - start
        solution = chain.invert(answer, inverse)
        if (status := solution.status) == cp.OPTIMAL:
            problem.unpack(solution)
            return
        if status in cp.settings.INF_OR_UNB:
            raise NoFeasiblePolicy
    raise InputError(f"the solver gave up ({status}); costs or chances may span too many decades")


def _largest(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=1)
    return np.where(largest > 0, largest, 1.0)


def _typical(costs: Floats) -> float:
    """A middling size, so that one prohibitive cost does not flatten all the others."""
    sizes = np.sort(np.abs(costs[costs != 0]))
    return float(max(sizes[(len(sizes) - 1) // 2], 1e-9 * sizes[-1])) if len(sizes) else 1.0


def _block_diagonal(blocks: list[Array]) -> sparse.csr_array:
    """As scipy's block_diag, but several times faster for many small dense blocks."""
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)
    pointers = np.append(0, np.cumsum(lengths))
    offsets = np.repeat(np.cumsum(widths) - widths, heights) - pointers[:-1]
    columns = np.arange(pointers[-1]) + np.repeat(offsets, lengths)
    values = np.concatenate([block.ravel() for block in blocks])
    matrix = sparse.csr_array((values, columns, pointers), shape=(heights.sum(), widths.sum()))
    matrix.eliminate_zeros()
    return matrix
