"""Seeds. A seed fixes a result, and global random state is left as it was found."""

import random
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ppl_nas.core.errors import require_count


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that the result can record."""
    if seed is None:
        return secrets.randbits(32)
    require_count("the seed", seed, least=0)
    return int(seed)


def derive_seed(seed: int, *path: int) -> int:
    """A seed for one part of a job, independent of those for other paths."""
    state = np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)
    return int(state[0] >> np.uint64(1))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Run Pyro programs in double precision on their own random stream.

    NumPy's and Python's global streams are seeded too, since a user's model may draw from them.
    Everything is restored on leaving.
    """
    import torch

    generator = torch.default_generator
    torch_state, dtype = generator.get_state(), torch.get_default_dtype()
    numpy_state, python_state = np.random.get_state(), random.getstate()
    mixed = derive_seed(seed)
    generator.manual_seed(mixed)
    np.random.seed(mixed % 2**32)
    random.seed(mixed)
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        generator.set_state(torch_state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        torch.set_default_dtype(dtype)
