import math
from collections import Counter

import numpy as np
import pytest

from ppl_nas.fixtures import fixture_path
from ppl_nas.inference.structure import CountTable
from ppl_nas.io.counts import read_counts


@pytest.fixture(scope="session")
def random_rows():
    """Rows in which each variable depends on two earlier ones, and the variables' sizes."""

    def make(seed, variables=4, n=300):
        generator = np.random.default_rng(seed)
        columns, bins = {}, {}
        for name in (f"x{i}" for i in generator.permutation(variables)):
            parents = list(generator.permutation(list(columns))[:2])
            bins[name] = int(generator.integers(2, 5))
            table = generator.dirichlet(np.full(bins[name], 0.5), [bins[p] for p in parents])
            cumulative = table.cumsum(axis=-1)[..., :-1][tuple(columns[p] - 1 for p in parents)]
            columns[name] = (generator.random((n, 1)) > cumulative).sum(axis=1) + 1
        return columns, dict(sorted(bins.items()))

    return make


@pytest.fixture(scope="session")
def random_counts(random_rows):
    return lambda *arguments, **options: CountTable.from_bins(*random_rows(*arguments, **options))


@pytest.fixture(scope="session")
def predictive_score():
    """A family's score as the log product of each row's chance given the rows before it."""

    def score(columns, bins, child, parents, name="k2", alpha=1.0):
        prior = alpha / (math.prod(bins[v] for v in (child, *parents)) if name == "bdeu" else 1)
        cells, rows, total = Counter(), Counter(), 0.0
        for cell in zip(*(columns[v].tolist() for v in (*parents, child)), strict=True):
            total += math.log((cells[cell] + prior) / (rows[cell[:-1]] + prior * bins[child]))
            cells[cell] += 1
            rows[cell[:-1]] += 1
        return total

    return score


@pytest.fixture(scope="session")
def traffic():
    return read_counts(fixture_path("traffic_counts.csv"), count_column="count")
