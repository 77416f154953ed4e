"""What a checkpoint notices about a researcher's objects."""

import functools
import logging
import operator

import numpy as np
import pandas as pd
import pytest

from ppl_nas.io.digest import digest_of


def defined(code, x):
    space = {"__name__": "mine", "np": np, "pd": pd, "x": x, "log": logging.getLogger("mine")}
    space["table"] = np.zeros(5_000)
    space["table"][2_500] = x
    exec(code.replace("<x>", str(x)), space)
    return space["it"]


@pytest.mark.parametrize(
    "code",
    [
        "def it(v): return v + <x>",
        "def it(v): log.info(v); return [x for _ in v]",
        "def it(v, *, gain=x): return gain",
        "def helper(): return <x>\ndef it(v): return helper() or it(v)",
        "class it:\n def start(self): return <x>",
        "class Base:\n gain = x\nclass it(Base): pass",
        "class Policy:\n def act(self): pass\np = Policy(); p.table = table; it = p.act",
        "it = (lambda own: lambda v: own)(table)",
        "it = {'policy': pd.DataFrame({'q': table})}",
    ],
)
def test_equal_objects_agree_and_a_change_is_noticed(code):
    assert digest_of(defined(code, 1)) == digest_of(defined(code, 1)) != digest_of(defined(code, 2))


def test_a_partial_is_known_by_its_function():
    first, second = (functools.partial(f, 1) for f in (operator.add, operator.sub))
    assert digest_of(first) != digest_of(second)


def test_a_mixture_is_known_by_its_parts_however_it_was_used():
    import torch
    from torch import distributions as dist

    def mixture(rate):
        parts = dist.Exponential(torch.tensor([1.0, rate]))
        return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)

    used = mixture(2.0)
    used.log_prob(torch.ones(1))
    assert digest_of(used) == digest_of(mixture(2.0)) != digest_of(mixture(3.0))
