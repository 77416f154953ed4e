"""What the filters share: taking one reading at a time, and saying what came of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch

from ppl_nas.core.errors import InputError, warn
from ppl_nas.core.model import Model
from ppl_nas.core.progress import track
from ppl_nas.core.readings import Readings, as_numbers
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import derive_seed, resolve_seed, seeded
from ppl_nas.core.stepping import as_tensors, check_model
from ppl_nas.inference.filtering.likelihood import Observation

MAX_STEPS_IN_GAP = 10_000_000


@dataclass(frozen=True, kw_only=True)
class FilterStep:
    """What one reading did.

    ``log_evidence`` is the log density of this reading given those before it. ``misfit`` is how
    far its log-likelihood falls short of the usual, in standard deviations: about zero on average
    if the model is right. A reading that is not ``explained`` was left out. ``rmad``, in percent,
    and ``converged`` have an entry for each parameter.
    """

    time: float
    log_evidence: float
    effective_size: float
    resampled: bool
    explained: bool
    misfit: float
    rmad: Mapping[str, float]
    converged: Mapping[str, bool]
    warnings: tuple[str, ...]


class OnlineFilter(ABC):
    """``time`` is that of the last reading, and ``log_evidence`` that of all readings so far."""

    def __init__(self, model: Model, start_time: float, seed: int | None) -> None:
        check_model(model)
        if not math.isfinite(start_time):
            raise InputError(f"the start time must be finite, not {start_time}")
        self.model = model
        self.seed = resolve_seed(seed)
        self.time = float(start_time)
        self.log_evidence = 0.0
        self._count = 0

    @property
    @abstractmethod
    def posterior(self) -> WeightedSample:
        """The entries of the state at ``time``, given the readings so far."""

    def update(
        self, time: float, reading: Mapping[str, Any], *, inputs: Mapping[str, Any] | None = None
    ) -> FilterStep:
        """Move on to ``time`` under ``inputs``, and take in the sensors' values.

        A sensor that is left out, ``None`` or NaN is missing. An error leaves the filter as it was.
        """
        time = float(as_numbers("the time", time))
        if not (time > self.time or (time == self.time and not self._count)):
            raise InputError(f"a reading at {time:g} cannot follow the time {self.time:g}")
        if (time - self.time) / self.model.step > MAX_STEPS_IN_GAP:
            raise InputError(
                f"the reading at {time:g} is over {MAX_STEPS_IN_GAP:,} model steps after the time "
                f"{self.time:g}; check the unit of time, the start time and the model's step"
            )
        values = {k: as_numbers(f"the reading of {k!r} at {time:g}", v) for k, v in reading.items()}
        present = {name: value for name, value in values.items() if not np.isnan(value).all()}
        given = {
            k: as_numbers(f"the input {k!r} at {time:g}", v) for k, v in (inputs or {}).items()
        }
        with self._stream(self._count + 1) as random:
            observation = Observation(time - self.time, as_tensors(present), as_tensors(given))
            step = self._update(time, observation, random)
        self.time, self._count = time, self._count + 1
        self.log_evidence += step.log_evidence
        for message in step.warnings:
            warn(message)
        return step

    def run(self, readings: Readings) -> list[FilterStep]:
        """Take in each of the readings in turn."""
        steps = []
        for index in track(range(len(readings)), "Filtering", len(readings)):
            time, values, inputs = readings.row(index)
            steps.append(self.update(time, values, inputs=inputs))
        return steps

    @abstractmethod
    def _update(
        self, time: float, observation: Observation, random: np.random.Generator
    ) -> FilterStep: ...

    @contextmanager
    def _stream(self, index: int) -> Iterator[np.random.Generator]:
        """Each reading has its own random stream, so a resumed filter needs only the seed."""
        # Validation would stop everything for one stray particle, which only needs weight zero.
        with (
            seeded(derive_seed(self.seed, index, 0)),
            torch.no_grad(),
            pyro.validation_enabled(False),
        ):
            yield np.random.default_rng(derive_seed(self.seed, index, 1))


def unexplained_message(
    subject: str, time: float, observation: Observation, sensors: Sequence[str]
) -> str:
    """Names a reading that was left out."""
    values = [
        f"{name} = {float(value):g}" if value.numel() == 1 else name
        for name, value in observation.values.items()
        if name in sensors or not sensors
    ]
    return f"{subject} explains the reading at time {time:g} ({', '.join(values)}); it was left out"
