"""The rounds in which an adaptive proposal is tuned, and how precise an estimate is."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl_nas.core.batching import Batch, map_batches
from ppl_nas.core.cluster import Cluster
from ppl_nas.core.errors import InputError
from ppl_nas.core.estimates import Tally
from ppl_nas.core.seeding import derive_seed
from ppl_nas.studies.encounters.adaptive import AdaptiveSampler
from ppl_nas.studies.encounters.job import Job

BATCH_SIZE = 4_096
TUNING_SHARE = 1 / 4
MOST_TUNING_BATCHES = 64
LEAST_DRAWS = 2_000
LEAST_EVENTS = 100


def relative_error(tally: Tally) -> float:
    """Of the NMAC probability, or of the risk ratio if that is worse.

    It is infinite until enough events are in for a standard error to mean anything. It is
    never less than what one more NMAC of ordinary weight would add: a run that has not yet met
    the rare, heavy ones would otherwise stop early.
    """
    names = [name for name in ("nmac", "nmac_one") if name in tally.names]
    if min(tally.effective_size(name) for name in names) < LEAST_EVENTS:
        return math.inf
    estimates = [tally.mean("nmac"), *(tally.ratio(name, "nmac") for name in names[1:])]
    one_more = 1 / (tally.count * tally.mean(names[-1]).value)
    return max(one_more, *(estimate.standard_error / estimate.value for estimate in estimates))


def _rounds(n: int, seed: int) -> Iterator[list[Batch]]:
    """Batches in rounds of 1, 1, 2, 4 and so on, within the share of ``n`` that tuning may take."""
    size, done = min(BATCH_SIZE, int(n * TUNING_SHARE / 2)), 0
    while (end := max(2 * done, 1)) <= min(MOST_TUNING_BATCHES, n * TUNING_SHARE / size):
        yield [Batch(i, i * size, size, derive_seed(seed, i, 1)) for i in range(done, end)]
        done = end


def tune(job: Job, n: int, target: float | None, cluster: Cluster | None) -> tuple[Job, int]:
    """The job with a tuned proposal, and the draws spent on it.

    Those draws count toward ``n`` but not toward the estimate, which so stays unbiased.
    """
    if n < LEAST_DRAWS:
        raise InputError(f"adaptive sampling needs at least {LEAST_DRAWS:,} encounters")
    classes, events = [], []
    for batches in _rounds(n, job.seed):
        tallies = []
        for own, scores, tally in map_batches(job.tuning_draws, batches, "Tuning", cluster):
            classes.append(own)
            events.append(scores)
            tallies.append(tally)
        assert isinstance(job.sampler, AdaptiveSampler)
        sampler = job.sampler.refitted(np.concatenate(classes, axis=1), np.concatenate(events))
        job, spent = replace(job, sampler=sampler), batches[-1].start + batches[-1].size
        if target is not None:
            latest = sum(tallies[1:], tallies[0])
            # Past a modest size, more tuning buys less than the same draws spent on the estimate.
            needed = latest.count * (relative_error(latest) / target) ** 2
            if 2 * spent > needed * TUNING_SHARE / 10:
                break
    return job, spent
