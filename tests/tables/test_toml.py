"""TOML faults name the file, the key and the cause."""

from typing import Literal

import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppl_nas.core.errors import InputError
from ppl_nas.io.toml import MAX_TOML_BYTES, Document, Schema, read_toml


class Spread(Schema):
    mean: float
    sd: float = pydantic.Field(gt=0)


class Unit(Schema):
    name: str
    cost: float | Spread = 0
    kind: Literal["radar", "radio"] = "radar"
    shares: tuple[float, ...] = ()

    @pydantic.model_validator(mode="after")
    def _shares_add_up(self):
        if self.shares and sum(self.shares) != 1:
            raise InputError("the shares must add up to 1")
        return self


class Problem(Document):
    units: list[Unit]


GOOD = 'notice = "Assumed, é."\n[[units]]\nname = "a"\nshares = [0.5, 0.5]\n[[units]]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_reading(save, encoding):
    text = (GOOD + 'name = "b"\ncost = 3').replace("\n", "\r\n")
    problem, source = read_toml(save(text.encode(encoding), "p.toml"), Problem)
    assert (problem.format_version, problem.units[1].cost) == (1, 3)
    assert (source.name, source.notice) == ("p.toml", "Assumed, é.")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD, "units[2].name: is required"),
        (GOOD + 'nmae = "b"', "units[2].nmae: unknown key (did you mean 'name'?)"),
        (GOOD + "name = 3", "units[2].name: must be text in quotes, not 3"),
        (GOOD + 'name = "b"\ncost = nan', "units[2].cost: must be a finite number, not nan"),
        (GOOD + 'name = "b"\ncost = true', "units[2].cost: must be a number, not true"),
        (GOOD + 'name = "b"\ncost = {mean = 1, sd = 0}', "cost.sd: must be greater than 0, not 0"),
        (
            GOOD + 'name = "b"\ncost = {maen = 1, sd = 1}',
            "cost.maen: unknown key (did you mean 'mean'",
        ),
        (GOOD + 'name = "b"\nkind = "x"', "kind: must be 'radar' or 'radio', not 'x'"),
        (GOOD + 'name = "b"\nshares = [0.5]', "units[2]: the shares must add up to 1"),
        (GOOD + "cost = 1,5", "line 6: is not valid TOML"),
        (GOOD + "cost = 1,5", "decimal point"),
        ('notice = "Тверь"'.encode("cp1251"), "line 1: is in a code page"),
        (GOOD + "name = b", "text needs quotes"),
        ("format_version = 2\nnew_key = 1", "format_version: is 2, newer"),
        ('format_version = "2"', "format_version: must be a whole number"),
        ("a = " + "[" * 40 + "]" * 40, "32 levels"),
        ("a = " + "[" * 100_000, "32 levels"),
        ("a" + ".a" * 100_000 + " = 1", "32 levels"),
        ("a = " + "9" * 5000, "not valid TOML"),
        ("#" * (MAX_TOML_BYTES + 1), "16 MB"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_faults(save, text, message):
    with pytest.raises(InputError) as caught:
        read_toml(save(text, "p.toml"), Problem)
    assert "p.toml" in str(caught.value)
    assert message in str(caught.value)


@given(st.integers(0, len(GOOD)), st.integers(0, 9), st.text("[]{}=.,\"'\n#1e-a", max_size=4))
def test_an_edited_file_is_read_or_refused(save, at, cut, insert):
    text = GOOD[:at] + insert + GOOD[at + cut :] + 'name = "b"'
    try:
        problem, _ = read_toml(save(text, "p.toml"), Problem)
    except InputError as error:
        assert error.file.endswith("p.toml")
    else:
        assert all(unit.name in text or "\\" in text for unit in problem.units)
