"""Follow one label through the steps of a simulation, noting when it comes and goes."""

import numpy as np
import torch

from ppl_nas.core.arrays import Array, Bools, Floats, Ints
from ppl_nas.core.episodes import Episodes
from ppl_nas.core.errors import InputError
from ppl_nas.core.labels import Label, State


class Watch:
    """``rows`` are the numbers of the samples that a state holds; stopped ones are left out."""

    def __init__(self, name: str, label: Label, state: State, n: int, time: float) -> None:
        self._name, self._label = name, label
        self._entries: list[tuple[Ints, Floats]] = [(np.empty(0, np.int64), np.empty(0))]
        self._exits = self._entries.copy()
        self.first = np.full(n, np.inf)
        self._holding = self._test(state, n).copy()
        self._enter(np.flatnonzero(self._holding), time)

    def step(self, rows: Ints, before: State, after: State, start: float, end: float) -> None:
        """Follow the label over one step."""
        was, now = self._holding[rows], self._test(after, len(rows))
        if self._label.continuous:
            was = self._follow(rows, was, before, after, start, end)
            now = now | was
        self._enter(rows[now & ~was], end)
        self._leave(rows[was & ~now], end)
        self._holding[rows] = now

    def episodes(self, stop_times: Floats | None = None) -> Episodes:
        """What was seen. From its stop time on, a sample's labels stay as they were."""
        self._leave(np.flatnonzero(self._holding), np.inf)
        # Entries and exits alternate within a sample, so sorting each kind pairs them.
        (sample, enter), (_, leave) = _in_order(self._entries), _in_order(self._exits)
        if stop_times is None:
            return Episodes(sample, enter, leave)
        kept = enter <= stop_times[sample]
        leave[leave > stop_times[sample]] = np.inf
        return Episodes(sample[kept], enter[kept], leave[kept])

    def _follow(
        self, rows: Ints, was: Bools, before: State, after: State, start: float, end: float
    ) -> Bools:
        """Note the changes inside a step, and return what holds just before its end."""
        spans = self._label.between(before, after).merged()
        opens, closes = spans.start.numpy(), spans.end.numpy()
        real = opens < closes
        carried = was & real[:, 0] & (opens[:, 0] == 0)
        self._leave(rows[was & ~carried], start)
        begins, ends = real.copy(), real & (closes < 1)
        begins[:, 0] &= ~carried
        self._enter(rows[begins.nonzero()[0]], start + (end - start) * opens[begins])
        self._leave(rows[ends.nonzero()[0]], start + (end - start) * closes[ends])
        lasting: Bools = np.logical_or.reduce(real & ~ends, axis=1)
        return lasting

    def _test(self, state: State, n: int) -> Bools:
        flags = torch.as_tensor(self._label(state))
        if flags.dtype != torch.bool or flags.shape != (n,):
            raise InputError(
                f"the label {self._name!r} must give one Boolean for each of {n} samples, "
                f"not {flags.dtype} of shape {tuple(flags.shape)}"
            )
        return flags.numpy()

    def _enter(self, rows: Ints, times: Array | float) -> None:
        if len(rows):
            self._entries.append((rows, np.broadcast_to(times, rows.shape)))
            np.minimum.at(self.first, rows, times)

    def _leave(self, rows: Ints, times: Array | float) -> None:
        if len(rows):
            self._exits.append((rows, np.broadcast_to(times, rows.shape)))


def _in_order(events: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    rows, times = (np.concatenate(column) for column in zip(*events, strict=True))
    order = np.argsort(rows, kind="stable")
    return rows[order], times[order]
