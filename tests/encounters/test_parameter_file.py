import hashlib
import http.server
import runpy
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppl_nas import Family, InputError
from ppl_nas.fixtures import fixture_path
from ppl_nas.io.encounters import catalogue, read_encounter_model, write_encounter_model
from ppl_nas.models.encounters import EncounterModel, Variable
from ppl_nas.studies.encounters import describe_model

SCORES = {
    "cor_v1": (-6_353_395.416, -9_254_743.992),
    "uncor_1200code_v2p1": (-2_366_548_581.116, -56_590_362.472),
    "uncor_1200only_fwse_v1p2": (-2_505_432_345.880, -135_182_370.265),
    "glider_v1": (-740_938_405.360, -81_976_737.163),
    "balloon_v1": (-67_618.281, -4_167.138),
    "skydiving_v1": (-2_463_260.159, -134_164.889),
    "dueregard_v1": (-7_174_612_974.997, -17_774_722.104),
    "terminal_v3_opensky_encounter_model": (-2_077_281.400, None),
}
SMALL = r"""# labels_initial
"L", "\dot h"
# G_initial
0 1
0 0
# r_initial
2 3
# N_initial
30 10 5 20 5 0 0 0
# labels_transition
"L", "\dot h(t)", "\dot h(t+1)"
# G_transition
0 0 0
0 0 1
0 0 0
# r_transition
2 3 3
# N_transition
8 2 0 1 8 1 0 2 8
# boundaries
0 1000 5000
-900 -100 100 900
# resample_rates
0 0.25
"""


@pytest.fixture
def small(tmp_path):
    def write(text=SMALL, encoding="utf-8"):
        (tmp_path / "small.txt").write_bytes(text.encode(encoding))
        return tmp_path / "small.txt"

    return write


@pytest.mark.parametrize("name", SCORES)
def test_published_files_score_sample_and_survive_rewriting(name, reference_data, cli, tmp_path):
    path = reference_data / "encounter-models" / f"{name}.txt"
    info = cli("encounters", "info", path, "--json").json
    for network, score in zip(("initial", "transition"), SCORES[name], strict=True):
        assert info[f"score_{network}"] == (score and pytest.approx(score, abs=1e-3, rel=0))
    write_encounter_model(read_encounter_model(path), tmp_path / "copy.txt")
    assert (tmp_path / "copy.txt").read_text().split() == path.read_text().split()
    tracks = ["--tracks", tmp_path / "t.parquet"] if SCORES[name][1] else []
    sampled = cli(
        "encounters", "sample", path, "-n", 50, "--out", tmp_path / "s.csv", *tracks, "--json"
    )
    assert sampled.json["n"] == 50


def test_free_parameters(cor_v1, illustrative):
    published, printed = describe_model(cor_v1).to_dict(), describe_model(illustrative).to_dict()
    assert (published["parameters_initial"], published["parameters_transition"]) == (17_358, 7_200)
    # Appendix K of the report: 41 edges and 24,751 parameters.
    assert (len(printed["edges_initial"]), printed["parameters_initial"]) == (41, 24_751)


def test_the_first_parent_runs_fastest(cor_v1, reference_data):
    """Equations A-1 and A-2, for C_1 given A and L."""
    text = (reference_data / "encounter-models" / "cor_v1.txt").read_text()
    counts = text.split("# N_initial")[1].split()
    before = sum(family.table.size for family in cor_v1.initial[:4])
    a, layer, k = 3, 1, 1
    assert cor_v1.initial[4].table[a, layer, k] == int(counts[before + k + 2 * (a + 4 * layer)]) > 0


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.replace("\n", " \t\n\n  ").replace("0 0", "0   0"), "utf-8"),
        (lambda text: text.replace("20 5 0", "20\n5 0").rstrip(), "utf-16"),
    ],
)
def test_how_a_file_was_saved_changes_nothing(small, change, encoding, tmp_path):
    write_encounter_model(
        read_encounter_model(small(change(SMALL), encoding)), tmp_path / "out.txt"
    )
    assert (tmp_path / "out.txt").read_text() == SMALL


def test_reverse_time_labels_are_kept(small, tmp_path):
    model = read_encounter_model(small(SMALL.replace("t+1", "t-1")))
    write_encounter_model(model, tmp_path / "out.txt")
    assert model.reverse_time
    assert (tmp_path / "out.txt").read_text() == SMALL.replace("t+1", "t-1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 0 0 0\n", "5 0 0\n", "line 8 (N_initial): expected 8 counts, found 7"),
        ("5 0 0 0\n", "5 0 0 0 1\n", "expected 8 counts, found 9"),
        ("5 20 5", "5 -20 5", "count 4, of hdot, is negative"),
        ("5 20 5", "5 nan 5", "line 9 (N_initial): item 4, 'nan', is not a finite number"),
        ("0 1\n0 0", "0 1\n1 0", "cycle: L -> hdot -> L"),
        ("0 1\n0 0", "0 2\n0 0", "line 4 (G_initial)"),
        ("2 3 3", "2 3 4", "hdot_next has 4 bins here"),
        ("0 0 0\n0 0 1", "0 1 0\n0 0 1", "hdot is in the first time slice"),
        ("-100 100 900", "100 -100 900", "line 22 (boundaries)"),
        ("-100 100 900", "-100 900", "needs 4 boundaries"),
        ("0 0.25", "0 1.25", "resample rate of hdot"),
        ("# r_initial", "# bins", "unknown section 'bins'"),
        (r'"L", "\dot h"', '"L", "L"', "two labels"),
        (r"\dot h(t+1)", "v(t+1)", "unknown variable 'v'"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(small, cli, old, new, message):
    outcome = cli("encounters", "info", small(SMALL.replace(old, new, 1)))
    assert (outcome.code, outcome.out) == (2, "")
    assert "small.txt" in outcome.err
    assert message in outcome.err


def test_a_table_too_large_is_refused_before_it_is_read(small):
    text = SMALL.replace("2 3\n", "90000 90000\n").replace("0 1000 5000\n-900 -100 100 900", "*\n*")
    with pytest.raises(InputError, match="8,100,000,000 cells"):
        read_encounter_model(small(text))


def test_a_file_cut_anywhere_before_its_last_number_is_refused(small):
    for length in range(SMALL.rindex(" ") + 1):
        with pytest.raises(InputError, match=r"small\.txt"):
            read_encounter_model(small(SMALL[:length]))


@given(st.integers(0, len(SMALL) - 1), st.text('0123456789 \n#"*-.e(t+)\\', max_size=3))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, at, text):
    path = tmp_path_factory.mktemp("damaged") / "model.txt"
    path.write_text(SMALL[:at] + text + SMALL[at + 1 :])
    try:
        assert len(read_encounter_model(path).names) == 2
    except InputError as error:
        assert error.file == str(path)


@given(st.integers(0, 2**32))
def test_random_models_survive_writing(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    bins = {f"x{i}": int(rng.integers(1, 5)) for i in range(4)}
    variables = tuple(
        Variable(k, r, tuple(np.sort(rng.normal(size=r + 1))), rng.random())
        for k, r in bins.items()
    )
    bins |= {"x3_next": bins["x3"], "x1_next": bins["x1"]}
    order = [*rng.permutation(list(bins)[:4]).tolist(), "x3_next", "x1_next"]
    families = []
    for at, name in enumerate(order):
        parents = tuple(p for p in rng.permutation(order[:at]).tolist() if rng.random() < 0.5)
        families.append(
            Family(name, parents, rng.random([bins[k] for k in (*parents, name)]) * 2**33)
        )
    path = tmp_path_factory.mktemp("random") / "model.txt"
    write_encounter_model(EncounterModel(variables, tuple(families[:4]), tuple(families[4:])), path)
    read = read_encounter_model(path)
    found = {family.variable: family for family in read.initial + read.transition}
    assert read.variables == variables
    for family in families:
        assert np.array_equal(
            found[family.variable].with_parents(family.parents).table, family.table
        )


def test_the_prior_and_an_empty_row(small):
    def rows(alpha):
        return (
            read_encounter_model(small(), alpha=alpha).initial_network().get_cpds("hdot").values.T
        )

    assert rows(1)[0] == pytest.approx([6 / 33, 21 / 33, 6 / 33])
    assert rows(0).ravel() == pytest.approx([1 / 6, 4 / 6, 1 / 6, 1 / 3, 1 / 3, 1 / 3])
    with pytest.raises(InputError, match="alpha"):
        rows(-1)


def test_the_illustrative_model_is_what_its_script_makes(tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "examples" / "make_illustrative_encounters.py"
    monkeypatch.setattr(sys, "argv", [script, tmp_path / "made.txt"])
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / "made.txt").read_text() == fixture_path(
        "illustrative_encounters.txt"
    ).read_text()


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *details):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server of ``tmp_path/served``, and an empty cache."""
    monkeypatch.setenv("PPL_NAS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served" / "model").mkdir(parents=True)
    handler = partial(QuietHandler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_fetched_model_is_known_by_name(mirror, reference_data, tmp_path, cli):
    assert "ppl-nas data fetch cor_v1" in cli("encounters", "info", "cor_v1").err
    served = tmp_path / "served" / "model" / "cor_v1.txt"
    served.write_bytes((reference_data / "encounter-models" / "cor_v1.txt").read_bytes())
    cached = Path(
        cli("data", "fetch", "cor_v1", "--url", mirror, "--json").json["models"]["cor_v1"]
    )
    served.unlink()
    assert cli("data", "fetch", "cor_v1", "--url", mirror).code == 0
    assert cli("encounters", "info", "cor_v1", "--json").json["score_initial"] == pytest.approx(
        SCORES["cor_v1"][0]
    )
    assert "cor_v1 (cached)" in cli("data", "list").out
    cached.write_text(SMALL)
    assert "cached copy has changed" in cli("encounters", "info", "cor_v1").err


def test_a_wrong_or_missing_download_is_not_kept(mirror, tmp_path, cli):
    (tmp_path / "served" / "model" / "cor_v1.txt").write_text(SMALL)
    for name, message in [
        ("cor_v1", "not the pinned file"),
        ("haa_v1", "404"),
        ("../x", "unknown model"),
    ]:
        outcome = cli("data", "fetch", name, "--url", mirror)
        assert outcome.code == 2
        assert message in outcome.err
    assert not (tmp_path / "cache").exists()


def test_the_catalogue_is_the_published_one(reference_data):
    listed = (reference_data / "encounter-models" / "catalogue.csv").read_text().split()[1:]
    assert {f"{e.path},{e.blob_id}" for e in catalogue.catalogue().values()} == set(listed)
    empty_blob = hashlib.sha1(b"blob 0\0").hexdigest()
    assert catalogue.Entry("empty", empty_blob).matches(b"")
