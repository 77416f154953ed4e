"""``ppl-nas airspace predict``, and the demo."""

import numpy as np
import pytest

from ppl_nas import InputError, Label
from ppl_nas.fixtures import fixture_path
from ppl_nas.studies.airspace import predict_airspace
from ppl_nas.studies.demos import airspace as demo

FIVE = fixture_path("five_aircraft.toml")


def test_the_demo_tells_the_papers_story():
    found = demo.run(seed=1)["airspace"]
    unsafe = found.unsafe.p_at
    assert unsafe[0] > 0.7 and unsafe[15:25].max() < 0.3 and unsafe[-1] == 1
    assert found.risk("conflict").probability.value > 0.99
    likely = [
        risk.ids for risk in found.details if risk.kind == "conflict" and risk.p_by[-1] > 0.02
    ]
    assert likely == [("A2", "A5"), ("A1", "A5"), ("A3", "A4"), ("A1", "A2")]
    assert found.risk("low_fuel", "A2").quantile(0.95) < found.risk("low_fuel", "A1").quantile(0.05)
    assert found.risk("low_fuel", "A3").probability.value == 0
    assert found.risk("conflict", "A5", "A2") is found.risk("conflict", "A2", "A5")
    assert found.what_if.differences["conflict: A2, A5"].change.value < -0.9
    assert found.to_pandas().query("a == 'A2' and b == 'A5'").p50_s.between(50, 90).all()


def test_the_drill_down_goes_from_unsafe_to_the_aircraft(cli):
    text = cli("airspace", "predict", FIVE, "--seed", 1).out
    marks = [
        "Illustrative",
        "\nunsafe",
        "\n  conflict",
        "\n    A2 and A5",
        "\n  low fuel",
        "\n    A2  ",
    ]
    assert np.all(np.diff([text.index(mark) for mark in marks]) > 0)
    assert "weather" not in text


def test_json_keys_and_options(cli):
    table = fixture_path("crossing_traffic.csv")
    options = ["-n", 200, "--horizon", 290, "--what-if", "C1:level=38000,speed=440", "--seed", 1]
    found = cli("airspace", "predict", table, *options, "--json").json
    (pair,) = found["pairs"]
    assert (pair["a"], pair["b"]) == ("C1", "C2")
    assert found["p_unsafe"] == found["p_conflict"] == pair["p"] > 0.8
    assert found["p_low_fuel"] == found["what_if"]["p_conflict"] == 0
    assert found["what_if"]["differences"][0]["change"] == -pair["p"]
    closer = cli("airspace", "predict", table, *options, "--horizontal-nm", 1, "--json").json
    assert closer["p_conflict"] < found["p_conflict"] / 2


def test_from_position_reports(cli):
    reports = fixture_path("position_reports.csv")
    for start in (["--at", 60], ["--filter", "--particles", 300]):
        found = cli("airspace", "predict", reports, *start, "--seed", 1, "--json").json
        assert found["pairs"][0]["first_p50_s"] == pytest.approx(123, abs=10)
        assert "Simulated" in found["notices"][0]


def test_a_worker_gives_the_same_figures(cli):
    pytest.importorskip("distributed")
    command = ["airspace", "predict", fixture_path("stormy_sector.toml"), "-n", 3000, "--json"]
    command += ["--what-if", "B1:heading=60", "--seed", 5]
    assert cli(*command, "--workers", 1).json == cli(*command).json


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--horizon", "nan"], "horizon must be above zero"),
        (["--vertical-ft", "0"], "vertical_ft is 0"),
        (["--what-if", "A9:speed=3"], "unknown aircraft in the what-if 'A9'"),
        (["--what-if", "A1:mach=3"], "unknown change"),
        (["--what-if", "A1:heading=+20"], "not the difference"),
        (["--what-if", "level=3"], "takes the form"),
        (["--what-if", "A1:level=370"], "write level=37000"),
        (["--particles", "9"], "goes with --filter"),
    ],
)
def test_bad_options(cli, options, message):
    outcome = cli("airspace", "predict", FIVE, *options)
    assert outcome.code == 2 and message in outcome.err


def test_bad_requests_in_python():
    with pytest.raises(InputError, match="over the limit of 2 GB"):
        predict_airspace(FIVE, n=10**6, record=True)
    with pytest.raises(InputError, match="built in"):
        predict_airspace(FIVE, labels={"unsafe": Label.above("lat", 0)})
    with pytest.raises(InputError, match="unknown id for conflict 'B1'"):
        predict_airspace(FIVE, n=1).risk("conflict", "A1", "B1")
