"""Seeded property tests of the readers of fault trees, airports and maintenance problems."""

import itertools
import math
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_nas.core.errors import InputError
from ppl_nas.fixtures import fixture_path
from ppl_nas.io.airport import read_airport
from ppl_nas.io.faulttree import read_fault_tree
from ppl_nas.io.maintenance import read_maintenance
from ppl_nas.studies.faulttree import analyse_fault_tree

EVENTS = "abcd"
RULES = {
    "and": all,
    "or": any,
    "xor": lambda inputs: sum(inputs) % 2,
    "atleast": lambda inputs: sum(inputs) >= 2,
    "not": lambda inputs: not inputs[0],
}


def gates_over(inputs):
    several = st.lists(inputs, min_size=2, max_size=3, unique_by=repr)
    kinds = st.sampled_from(["and", "or", "xor", "atleast"])
    return st.tuples(kinds, several) | st.tuples(st.just("not"), st.tuples(inputs))


FORMULAS = gates_over(st.recursive(st.sampled_from(EVENTS), gates_over, max_leaves=4))


def occurs(formula, failed):
    if isinstance(formula, str):
        return formula in failed
    return bool(RULES[formula[0]]([occurs(item, failed) for item in formula[1]]))


def as_xml(formula):
    if isinstance(formula, str):
        return f'<basic-event name="{formula}"/>'
    kind, inputs = formula
    least = ' min="2"' * (kind == "atleast")
    return f"<{kind}{least}>{''.join(map(as_xml, inputs))}</{kind}>"


def as_toml(formula):
    if isinstance(formula, str):
        return f'"{formula}"'
    kind, inputs = formula[0], ", ".join(map(as_toml, formula[1]))
    key = "atleast = 2, of" if kind == "atleast" else kind
    return f"{{ {key} = {inputs if kind == 'not' else f'[{inputs}]'} }}"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the airports and trees that a maintenance problem may name."""
    folder = tmp_path_factory.mktemp("properties")
    for path in fixture_path("single_runway.toml").parent.glob("*.toml"):
        shutil.copy(path, folder)
    return folder


@given(
    formula=FORMULAS,
    chances=st.fixed_dictionaries(dict.fromkeys(EVENTS, st.floats(0, 1))),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_written_tree_has_the_probability_of_its_truth_table(folder, formula, chances, encoding):
    expected = sum(
        math.prod(p if name in failed else 1 - p for name, p in chances.items())
        for size in range(len(EVENTS) + 1)
        for failed in itertools.combinations(EVENTS, size)
        if occurs(formula, failed)
    )
    xml = f'<define-gate name="top">{as_xml(formula)}</define-gate>'
    toml = f"[gates]\ntop = {as_toml(formula)}\n[events]\n"
    for name, p in chances.items():
        xml += f'<define-basic-event name="{name}"><float value="{p}"/></define-basic-event>'
        toml += f"{name} = {p}\n"
    xml = f'<opsa-mef><define-fault-tree name="t">{xml}</define-fault-tree></opsa-mef>'
    for name, text in (("t.xml", xml), ("t.toml", toml)):
        (folder / name).write_text(text, encoding=encoding)
        assert analyse_fault_tree(folder / name).probability == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("standby_power.xml", read_fault_tree),
        ("cat3_approach.toml", read_fault_tree),
        ("newark_like.toml", read_airport),
        ("seven_equipment.toml", read_maintenance),
    ],
)
@settings(max_examples=60)
@given(random=st.randoms(use_true_random=True))
def test_an_edited_file_is_read_or_refused(folder, name, read, random):
    """Whole values and lines are edited, so that most edits get past the syntax."""
    text = fixture_path(name).read_text(encoding="utf-8")
    pattern = random.choice([r'"[^"\n]*"', r"(?<== )[\d.e_-]+", r"\[[^\[\]\n]*\]", r".+\n", r"\w+"])
    spots = list(re.finditer(pattern, text)) or list(re.finditer(".", text))
    spot, other = random.choices(spots, k=2)
    odd = random.choice(["", '""', '"-1"', "0", "-1", "1e308", "[]", "{}", spot[0] * 2])
    path = folder / f"edited_{name}"
    edit = random.choice([other[0], odd])
    path.write_text(text[: spot.start()] + edit + text[spot.end() :], encoding="utf-8")
    try:
        assert read(path).source.name == path.name
    except InputError as error:
        assert error.file
