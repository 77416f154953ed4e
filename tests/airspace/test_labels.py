"""The algebra of spans, and labels that are tested between steps."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppl_nas import InputError, Label, Spans

# Ends fall on eighths and the probes between them, so ends often coincide but never meet a probe.
END = st.integers(-2, 10).map(lambda eighths: eighths / 8)
SPANS = st.lists(st.tuples(END, END), min_size=1, max_size=4).map(
    lambda pairs: Spans(*torch.tensor(pairs).T[:, None])
)
PROBES = (torch.arange(8) + 0.5) / 8


def members(spans):
    return ((spans.start[..., None] < PROBES) & (spans.end[..., None] > PROBES)).any(dim=1)


@given(SPANS, SPANS, SPANS)
def test_spans_combine_as_sets(a, b, c):
    combined = ((a & ~b) | ~(a | c)).merged()
    expected = (members(a) & ~members(b)) | ~(members(a) | members(c))
    assert torch.equal(members(combined), expected)
    real = combined.start < combined.end
    assert (combined.start[real][1:] > combined.end[real][:-1]).all()


def test_two_labels_that_hold_in_one_step_but_never_together():
    before, after = {"x": torch.tensor([0.0])}, {"x": torch.tensor([10.0])}
    apart = (Label.below("x", 3) & Label.above("x", 4)).between(before, after).merged()
    assert not (apart.start < apart.end).any()
    overlap = (Label.below("x", 4) & ~Label.below("x", 3)).between(before, after).merged()
    assert (overlap.start.item(), overlap.end.item()) == pytest.approx((0.3, 0.4))


def test_a_plain_label_keeps_its_value_through_the_step():
    running = Label(lambda state: state["on"])
    before = {"x": torch.zeros(2), "on": torch.tensor([True, False])}
    after = {"x": torch.ones(2), "on": torch.tensor([False, True])}
    assert not (~running).continuous
    spans = (running & Label.above("x", 0.5)).between(before, after)
    assert members(spans).sum(dim=1).tolist() == [4, 0]


def test_misuse_is_explained():
    hot = Label.above("x", 1)
    with pytest.raises(TypeError, match="combine with &"):
        _ = hot and hot
    with pytest.raises(TypeError, match="wrap a function"):
        _ = hot & (lambda state: True)
    with pytest.raises(InputError, match="unknown state entry 'x'"):
        hot({"y": torch.zeros(1)})
