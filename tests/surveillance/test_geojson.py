"""Seeded properties of the airspace reader: what it reads is right, and the rest is refused."""

import copy
import json

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from ppl_nas.core.errors import InputError
from ppl_nas.io.tracks import read_geography

SQUARE = [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]
ODD_VALUES = (None, True, -1, 10**400, np.nan, np.inf, "", "7", "\ud800", [], [[]], {}, {"a": 1})


def feature(corners=SQUARE, kind="Polygon", **properties):
    properties = {"class": "B", "floor_ft": 0, "ceiling_ft": 5000} | properties
    geometry = {"type": kind, "coordinates": corners}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


@pytest.fixture
def read(tmp_path):
    def from_document(document):
        file = tmp_path / "airspace.geojson"
        file.write_text(json.dumps(document))
        return read_geography(airspace=file)

    return from_document


@pytest.mark.parametrize("seed", range(20))
def test_a_point_is_inside_if_it_is_within_the_outline_and_not_the_hole(read, seed):
    random = np.random.default_rng(seed)
    centre = random.uniform((-170, -80), (170, 80))
    outline = ConvexHull(centre + random.uniform(-2, 2, (12, 2)))
    hole = ConvexHull((outline.points + outline.points.mean(axis=0)) / 2)
    rings = [hull.points[hull.vertices][:: random.choice([-1, 1])] for hull in (outline, hole)]
    rings = [np.vstack([ring, ring[: seed % 2]]).tolist() for ring in rings]
    places, alt_ft = centre + random.uniform(-2, 2, (500, 2)), random.uniform(0, 7000, 500)
    ground_ft = random.uniform(0, 1000, 500)

    geography = read(feature(rings, floor_ft=700, floor_agl=True))
    bins, _ = geography.classify(places[:, 1], places[:, 0], alt_ft, ground_ft)
    within, in_hole = (
        (places @ hull.equations[:, :2].T + hull.equations[:, 2] < 0).all(axis=1)
        for hull in (outline, hole)
    )
    expected = within & ~in_hole & (alt_ft - ground_ft >= 700) & (alt_ft < 5000)
    assert expected.any() and np.array_equal(bins == 1, expected)


def slots(node):
    """Every container in a document, with each of its keys."""
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from slots(node[key])


def test_a_damaged_file_is_refused_or_keeps_every_feature(read):
    features = [feature(), feature([SQUARE], "MultiPolygon", **{"class": "SUA"})]
    sound = json.loads(json.dumps({"features": features, "notice": "Assumed."}))
    random, refused = np.random.default_rng(1), 0
    for _ in range(600):
        document = copy.deepcopy(sound)
        places = list(slots(document))
        node, key = places[random.integers(len(places))]
        node[key] = ODD_VALUES[random.integers(len(ODD_VALUES))]
        try:
            geography = read(document)
        except InputError as error:
            refused += 1
            assert b"airspace.geojson" in str(error).encode()
        else:
            assert [volume.kind for volume in geography.airspace] == ["B", "SUA"]
            assert (geography.sources[0].notice or "").isprintable()
    assert 300 < refused < 600


@pytest.mark.parametrize(
    ("damaged", "message"),
    [
        (feature([], "MultiPolygon"), "rings"),
        (feature([[[0, 0], [1, 0], [0, 0]]]), "three"),
        (feature([[[0, 0], [True, 0], [1, 1]]]), "rings"),
        (feature(ceiling_fl=100), "ceiling_ft and ceiling_fl disagree"),
    ],
)
def test_what_would_be_lost_or_guessed_is_refused(read, damaged, message):
    with pytest.raises(InputError, match=f"feature 2: .*{message}"):
        read({"features": [feature(), damaged]})


def test_a_limit_may_be_repeated_in_another_unit(read):
    (volume,) = read(feature(ceiling_m=1524, ceiling_fl=None)).airspace
    assert volume.ceiling_ft == 5000
