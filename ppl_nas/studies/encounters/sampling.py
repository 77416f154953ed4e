"""Sample encounters, into memory or streamed to files."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ppl_nas.core.arrays import Array, Floats
from ppl_nas.core.batching import cut_batches, map_batches
from ppl_nas.core.errors import InputError, collected_warnings, require_count, warn
from ppl_nas.core.provenance import Provenance
from ppl_nas.core.sample import WeightedSample
from ppl_nas.core.seeding import resolve_seed
from ppl_nas.inference.sampling.conditioning import Conditioning
from ppl_nas.inference.sampling.diagnostics import doubt_about_weights
from ppl_nas.io.files import PathLike
from ppl_nas.models.encounters.limits import DURATION_S
from ppl_nas.models.encounters.model import EncounterModel
from ppl_nas.models.encounters.prescribed import PrescribedTrack
from ppl_nas.models.encounters.recorded import MAX_DURATION_S
from ppl_nas.models.encounters.tracks import Tracks
from ppl_nas.studies.encounters.drawn import Drawn, Sampler
from ppl_nas.studies.encounters.evaluation import evaluate_unequipped
from ppl_nas.studies.encounters.inputs import ModelInput, Population
from ppl_nas.studies.encounters.model_sampler import Given
from ppl_nas.studies.encounters.plan import BATCH_SIZE
from ppl_nas.studies.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SamplingResult(Result):
    """Sampled encounters. After streaming to files, only the first batch of them is held."""

    n: int
    model: EncounterModel
    features: WeightedSample
    """The model's variables, ``altitude_ft``, and for two aircraft what happens unequipped."""
    files: tuple[str, ...] = ()
    _batches: tuple[Drawn, ...]

    @cached_property
    def bins(self) -> WeightedSample:
        """The bin, from 1, of each of the model's variables."""
        bins = _joined([_bins(drawn) for drawn in self._batches])
        return WeightedSample(bins, self.features.log_weights)

    @cached_property
    def series(self) -> dict[str, Floats]:
        """Each dynamic variable by encounter and second."""
        return _joined([drawn.flights.series() if drawn.flights else {} for drawn in self._batches])

    @cached_property
    def tracks(self) -> Tracks:
        """The flown tracks, without the lead-in of slow closures."""
        return Tracks(np.concatenate([drawn.states(slice(None)) for drawn in self._batches]))

    def to_pandas(self) -> "pd.DataFrame":
        """The features, one row an encounter."""
        frame = self.features.to_pandas()
        frame.attrs["notice"] = " ".join(self.provenance.notices)
        return frame

    def _states_of(self, row: int) -> Floats:
        """One encounter's track states, without flying all the others."""
        for drawn in self._batches:
            if row < len(drawn):
                break
            row -= len(drawn)
        states: Floats = drawn.states(np.array([row]))[0]
        return states

    def _figures(self) -> Mapping[str, object]:
        return {"n": self.n, "columns": list(self.features.values), "files": self.files}

    def _describe(self) -> str:
        where = f" written to {' and '.join(self.files)}" if self.files else ""
        weighted = ", weighted" if self.features.log_weights.any() else ""
        return f"{self.n:,} encounters{where}{weighted}; seed {self.provenance.seed}"


def _joined(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _bins(drawn: Drawn) -> dict[str, Array]:
    if drawn.flights is None:
        raise InputError("paired encounters have values only, not bins")
    return {name: drawn.flights.codes[name] + 1 for name in drawn.flights.process.model.names}


def sample_encounters(
    model: ModelInput,
    n: int,
    *,
    given: Given | None = None,
    conditioning: Conditioning = "exact",
    prescribed: PrescribedTrack | PathLike | None = None,
    intruder: ModelInput | None = None,
    duration_s: int = DURATION_S,
    out: PathLike | None = None,
    tracks_out: PathLike | None = None,
    discrete: bool = False,
    seed: int | None = None,
) -> SamplingResult:
    """Draw ``n`` encounters, or single-aircraft tracks, from any of MIT's kinds of model.

    Args:
        given: By variable, its bin or a probability for each bin.
        conditioning: How to honour ``given``. Only ``weighting`` gives unequal weights.
        prescribed: The track that one aircraft flies.
        intruder: A second single-aircraft model, to pair with. Pairs are weighted.
        out: A CSV or Parquet file for the features, one row an encounter.
        tracks_out: A CSV or Parquet file with a row for each second, or a ``.dat`` waypoint file.
        discrete: Write bins to ``out``, not values.
    """
    require_count("the duration in seconds", duration_s)
    if duration_s > MAX_DURATION_S:
        raise InputError(f"the duration is over the limit of {MAX_DURATION_S:,} s")
    if discrete and out is None:
        raise InputError("discrete applies to the file 'out'; in memory, use the result's bins")
    files = [Path(path) for path in (out, tracks_out) if path is not None]
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("the features and the tracks need different files", files[0])
    population, seed = Population.of(model, intruder, prescribed, given), resolve_seed(seed)
    if not isinstance(population.model, EncounterModel):
        raise InputError("sampling needs a model, not a set of encounters")
    settings = {"n": n, "conditioning": conditioning, "duration_s": duration_s}
    provenance = Provenance(population.sources, seed, settings | population.settings)
    with collected_warnings() as doubts:
        sampler = population.sampler(conditioning=conditioning, duration_s=duration_s)
        batches = _batches(sampler, n, seed)
        if files:
            batches = _written(batches, n, sampler, provenance.notices, out, tracks_out, discrete)
        kept = [pair for index, pair in enumerate(batches) if index == 0 or not files]
        features = WeightedSample.concatenate(sample for _, sample in kept)
        if doubt := doubt_about_weights(features):
            warn(doubt)
    return SamplingResult(
        provenance=provenance,
        warnings=tuple(doubts),
        n=n,
        model=population.model,
        features=features,
        files=tuple(map(str, files)),
        _batches=tuple(drawn for drawn, _ in kept),
    )


def _batches(sampler: Sampler, n: int, seed: int) -> Iterator[tuple[Drawn, WeightedSample]]:
    for drawn in map_batches(sampler.draw, cut_batches(n, BATCH_SIZE, seed), "Sampling"):
        outcomes = evaluate_unequipped(drawn) if sampler.aircraft == 2 else {}
        yield drawn, WeightedSample(drawn.values | outcomes, drawn.log_weights)


def _written(
    batches: Iterator[tuple[Drawn, WeightedSample]],
    n: int,
    sampler: Sampler,
    notices: tuple[str, ...],
    out: PathLike | None,
    tracks_out: PathLike | None,
    discrete: bool,
) -> Iterator[tuple[Drawn, WeightedSample]]:
    """Pass the batches on, writing each."""
    import pandas as pd

    from ppl_nas.io.tables import table_writer
    from ppl_nas.studies.encounters.track_export import track_writer

    with ExitStack() as stack:
        write = None if out is None else stack.enter_context(table_writer(out, notices=notices))
        write_tracks = None
        if tracks_out is not None:
            write_tracks = stack.enter_context(track_writer(tracks_out, n, sampler, notices))
        done = 0
        for drawn, sample in batches:
            numbers = done + 1 + np.arange(len(drawn))
            if write is not None:
                columns = {"encounter": numbers, **(_bins(drawn) if discrete else sample.values)}
                if sampler.self_normalised:
                    columns["weight"] = np.exp(drawn.log_weights)
                write(pd.DataFrame(columns))
            if write_tracks is not None:
                write_tracks(drawn, numbers, sample.values.get("lead_in_s", 0 * numbers))
            done += len(drawn)
            yield drawn, sample
