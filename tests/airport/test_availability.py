"""Airport availability against enumeration and the published Newark figures."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from ppl_nas.core.errors import InputError
from ppl_nas.core.sample import WeightedSample
from ppl_nas.fixtures import fixture_path
from ppl_nas.models.airport import Airport, Configuration, Runway, Upgrade
from ppl_nas.models.faulttree import all_of
from ppl_nas.studies.airport import assess_availability

NEWARK = fixture_path("newark_like.toml")


def two_runways(**changes):
    layout = {
        "weather": {"VFR": 0.7, "CAT I": 0.2, "CAT II": 0.1},
        "equipment": {"ils_a": 0.1, "ils_b": 0.2, "power": 0.05, "rvr": 0.3},
        "runways": [
            Runway(
                "a",
                arrivals={"VFR": [], "CAT I": ["ils_a", "power"], "CAT II": ["ils_a", "rvr"]},
                departures={"VFR": [], "CAT I": ["rvr"]},
            ),
            Runway("b", arrivals={"VFR": ["power"], "CAT I": ["ils_b", "power"]}),
        ],
        "configurations": [
            Configuration("both", share=0.6, arrivals=["a", "b"], departures=["a", "b"]),
            Configuration(
                "night",
                share=0.4,
                arrivals=["b"],
                departures=[],
                weather={"VFR": 0.5, "CAT I": 0.5},
            ),
        ],
    }
    return Airport(**layout | changes)


def enumerated(airport, operation, **changed):
    chances, total = airport.equipment | changed, 0.0
    needs = {runway.name: getattr(runway, operation) for runway in airport.runways}
    for state in itertools.product([False, True], repeat=len(chances)):
        failed = set(itertools.compress(chances, state))
        chance = math.prod(q if name in failed else 1 - q for name, q in chances.items())
        for item in airport.configurations:
            for weather, share in (item.weather or airport.weather).items():
                usable = [
                    needs[r][weather] for r in getattr(item, operation) if weather in needs[r]
                ]
                total += chance * item.share * share * any(not failed & set(x) for x in usable)
    return total


def test_shared_weather_and_equipment_are_exact():
    airport = two_runways()
    result = assess_availability(airport)
    for row in (result.arrivals, result.departures):
        assert row.availability == pytest.approx(enumerated(airport, row.operation))
        assert row.interval is None
        gain = enumerated(airport, row.operation, power=0) - row.availability
        assert result.hours_lost["power"][row.operation] == pytest.approx(8760 * gain)
    assert result.arrivals.independent > result.arrivals.availability
    assert result.arrivals.by_weather["CAT II"] == pytest.approx(0.9 * 0.7)


@pytest.mark.parametrize(
    ("first", "second", "both"),
    [(0.9573, 0.9573, 0.9982), (0.9170, 0.9170, 0.9931), (0.9580, 0.9170, 0.9965)],
)
def test_newark_runway_pairs_by_the_independent_formula(first, second, both):
    result = assess_availability(
        Airport(
            weather={"any": 1},
            equipment={"a": 1 - first, "b": 1 - second},
            runways=[Runway(name, arrivals={"any": [name]}) for name in "ab"],
            configurations=[Configuration("1", share=1, arrivals=["a", "b"], departures=[])],
        )
    )
    assert round(result.arrivals.independent, 4) == both
    assert result.arrivals.availability == pytest.approx(result.arrivals.independent)


def test_the_newark_like_airport_gives_the_published_tables(cli):
    found = cli("availability", NEWARK, "--json").json
    rows = [found["arrivals"], found["departures"], *found["configurations"], *found["runways"]]
    assert [round(row["independent"], 4) for row in rows] == [
        *(0.9950, 0.9946),
        *(0.9982, 0.9931, 0.9573, 0.9931, 1.0, 0.9965, 0.9989, 0.9965),
        *(0.9573, 0.958, 0.9989, 1.0, 0.9573, 0.958, 0.9573, 0.958, 0.917, 0.917, 0.917, 0.917),
    ]
    # Two runways that close in the same weather are no better than one.
    assert found["configurations"][1]["availability"] == pytest.approx(0.917)
    assert [row["cost"] for row in found["upgrades"][::2]] == [3e6, 7.5e6, 10.5e6]
    assert "assumed" in cli("availability", NEWARK).out


def test_a_weighted_sample_of_equipment_gives_an_interval():
    airport = two_runways(upgrades=[Upgrade("new", equipment={"ils_b": 0.01})])
    draws = [0.1, 0.3, 0.6]
    sample = WeightedSample({"ils_b": draws}, np.log([1, 8, 1]))
    result = assess_availability(airport, unavailability=sample)
    each = np.array([enumerated(airport, "arrivals", ils_b=q) for q in draws])
    np.testing.assert_allclose(result.sample["arrivals"], each)
    assert result.arrivals.availability == pytest.approx(each @ [0.1, 0.8, 0.1])
    assert result.arrivals.interval == pytest.approx((each[2], each[0]))
    gains = enumerated(airport, "arrivals", ils_b=0.01) - each
    assert result.upgrades[0].gain_interval == pytest.approx((gains[0], gains[2]))
    with pytest.raises(InputError, match="unknown equipment 'ils_c'"):
        assess_availability(airport, unavailability={"ils_c": 0.1})


def test_upgrades_add_up():
    backup = Upgrade(
        "backup", cost=10, equipment={"x": 0.5, "y": 0.02}, gates={"power": all_of("x", "y")}
    )
    category = Runway("b", arrivals={"CAT II": ["ils_b"]})
    airport = two_runways(
        upgrades=[backup, Upgrade("more", cost=5, includes=["backup"], runways=[category])]
    )
    a, b = airport.runways
    by_hand = two_runways(runways=[a, replace(b, arrivals=b.arrivals | category.arrivals)])
    effect = assess_availability(airport).upgrades[2]
    assert effect.availability == pytest.approx(enumerated(by_hand, "arrivals", power=0.01))
    assert effect.cost_per_hour == pytest.approx(15 / (8760 * effect.gain))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("VFR = 0.917", "VFR = 0.9", "weather: the shares of time sum to 0.983"),
        ("share = 0.47", "share = 0.4", "configurations: the shares of time sum to 0.93"),
        ('= ["ils_4R"]', '= ["ils_4r"]', "runway '4R', arrivals: unknown equipment or gate"),
        ('arrivals."CAT III"', 'arrivals."CAT 3"', "unknown weather category 'CAT 3'"),
        ('["22L", "11"]', '["22L", "12"]', "configuration '1': unknown runway '12'"),
        ('"mains", "generator"', '"mains", "ils_4L"', "the gates form a cycle"),
        ('{ name = "29"', '{ name = "30"', "upgrade '22R and 29 to CAT I': unknown runway '30'"),
        ('includes = ["22R', 'includes = ["23R', "unknown earlier upgrade"),
    ],
)
def test_bad_airports_are_named(old, new, message, written, refusal):
    path = written("bad.toml", NEWARK.read_text().replace(old, new))
    assert message in refusal("availability", path)


def test_an_upgrade_of_misspelt_equipment_is_refused():
    with pytest.raises(InputError, match=r"upgrade 'ups': adds what no .* mean 'power'"):
        two_runways(upgrades=[Upgrade("ups", equipment={"powr": 0.001})])
    spare = Upgrade("spare", equipment={"battery": 0.1, "mains": 0.05})
    wired = Upgrade("wired", includes=["spare"], gates={"power": all_of("battery", "mains")})
    assert two_runways(upgrades=[spare, wired]).upgraded("wired").equipment["battery"] == 0.1
