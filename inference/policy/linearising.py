"""Minimise Σ cost · W + F(levels), where each level is linear in one process's fractions.

F is replaced by its tangent, the linear program is solved, and the tangent is taken again. So that
this cannot cycle, each new point is the best blend of the solutions so far (simplicial
decomposition). F need not be convex: two redundant parts give it a saddle. So the search restarts
with each level in turn at its extremes, and keeps the best of the local optima that it finds.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ppl_nas.core.arrays import Floats
from ppl_nas.inference.policy.pricing import Solution, solve
from ppl_nas.inference.policy.program import Clock, Process

_MOST_STEPS, _MOST_RESTARTED, _MOST_ROUNDS = 60, 16, 8
_GAP, _NUDGE = 1e-7, 1e-6


@dataclass(frozen=True, eq=False)
class Descent:
    """A stationary point, with the tangent ``costs`` under which it solves the linear program.

    ``steps`` holds each program's own optimum beside the exact cost of its solution. ``gap`` is
    how far the last program's optimum lies below ``total``.
    """

    solution: Solution
    costs: list[Floats]
    levels: Floats
    total: float
    gap: float
    steps: list[tuple[float, float]]

    @property
    def converged(self) -> bool:
        return self.gap <= 100 * _GAP * abs(self.total) + 1e-12


@dataclass(frozen=True, eq=False)
class CoupledProgram:
    """``exposures`` maps a process's index to its table of levels, each from 0 to 1.

    ``penalty`` takes levels of shape (exposed processes, m) and returns m values of F.
    """

    processes: Sequence[Process]
    costs: Sequence[Floats]
    budget: float | None
    exposures: Mapping[int, Floats]
    penalty: Callable[[Floats], Floats]
    clock: Clock

    def minimise(self) -> Descent:
        """The best stationary point found."""
        tables = [table[self.processes[i].allowed] for i, table in self.exposures.items()]
        extremes = np.array([(table.min(), table.max()) for table in tables])
        seen: set[bytes] = set()
        found = [self._descend(start, seen) for start in extremes.T]
        best = min(filter(None, found), key=lambda descent: descent.total)
        stakes = np.abs(self._tangent(extremes[:, 1])[1]) * np.ptp(extremes, axis=1)
        for _ in range(_MOST_ROUNDS):
            before = best
            for index in np.argsort(-stakes, kind="stable")[:_MOST_RESTARTED]:
                for extreme in extremes[index]:
                    start = best.levels.copy()
                    start[index] = extreme
                    if np.allclose(start, best.levels, rtol=1e-9, atol=0):
                        continue
                    other = self._descend(start, seen)
                    if other and other.total < best.total - _GAP * abs(best.total):
                        best = other
            if best is before:
                break
        return best

    def _tangent(self, levels: Floats) -> tuple[float, Floats]:
        """F and its gradient, from one evaluation of many vectors."""
        levels = np.clip(levels, 0, 1)
        nudges = _NUDGE * np.eye(len(levels))
        above, below = (
            np.minimum(levels[:, None] + nudges, 1),
            np.maximum(levels[:, None] - nudges, 0),
        )
        values = self.penalty(np.column_stack([above, below, levels]))
        rise = values[: len(levels)] - values[len(levels) : -1]
        return float(values[-1]), rise / np.diag(above - below)

    def _exact(self, point: Floats) -> float:
        """A point is the linear cost followed by the levels."""
        return float(point[0] + self.penalty(np.clip(point[1:, None], 0, 1))[0])

    def _descend(self, levels: Floats, seen: set[bytes]) -> Descent | None:
        """Go downhill from a tangent at ``levels``; ``None`` if that repeats an earlier descent."""
        solutions: list[Solution] = []
        corners, steps = np.empty((0, 1 + len(levels))), []
        blend, total = np.ones(0), np.inf
        while True:
            value, slopes = self._tangent(levels)
            costs = list(self.costs)
            for (index, table), slope in zip(self.exposures.items(), slopes, strict=True):
                costs[index] = costs[index] + slope * table
            solution = solve(self.processes, costs, self.budget, self.clock)
            reached = [np.vdot(solution.shares[i].fractions, t) for i, t in self.exposures.items()]
            corner = np.array([solution.totals(self.costs).sum(), *reached])
            if not solutions:
                if (key := corner.astype(np.float32).tobytes()) in seen:
                    return None
                seen.add(key)
            promised = float(corner[0] + value + slopes @ (corner[1:] - levels))
            steps.append((promised, self._exact(corner)))
            gap = total - promised
            if solutions and (gap <= _GAP * abs(total) or len(steps) > _MOST_STEPS):
                break
            wider = np.vstack([corners, corner])
            better = self._best_blend(wider, blend)
            lower = self._exact(better @ wider)
            if lower >= total:
                break
            solutions.append(solution)
            corners, blend, total, levels = wider, better, lower, (better @ wider)[1:]
        shares = [
            replace(
                share, fractions=np.tensordot(blend, [x.shares[i].fractions for x in solutions], 1)
            )
            for i, share in enumerate(solution.shares)
        ]
        blended = Solution(shares, solution.budget_price)
        return Descent(blended, costs, np.clip(levels, 0, 1), total, max(gap, 0.0), steps)

    def _best_blend(self, corners: Floats, earlier: Floats) -> Floats:
        """Weights on the corners that lower the exact cost, starting from the earlier blend."""
        newest: Floats = np.eye(len(corners))[-1]
        if not len(earlier):
            return newest
        shares = np.append(0.0, np.geomspace(1e-6, 1, 40))[:, None]
        line = (1 - shares) * np.append(earlier, 0.0) + shares * newest
        points = line @ corners
        totals = points[:, 0] + self.penalty(np.clip(points[:, 1:].T, 0, 1))
        start: Floats = line[totals.argmin()]
        unit = max(float(np.ptp(totals)), 1e-300)

        def objective(weights: Floats) -> tuple[float, Floats]:
            point = weights @ corners
            value, slopes = self._tangent(point[1:])
            gradient = corners @ np.append(1.0, slopes)
            return (point[0] + value - totals.min()) / unit, (gradient - gradient.mean()) / unit

        whole = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
        fitted = optimize.minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=whole,
            options={"ftol": 1e-15, "maxiter": 50},
        )
        weights: Floats = np.where(fitted.x > 1e-9, fitted.x, 0.0)
        weights /= weights.sum()
        return weights if self._exact(weights @ corners) <= totals.min() else start
