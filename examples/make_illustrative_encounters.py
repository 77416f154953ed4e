"""Build fixtures/illustrative_encounters.txt, a stand-in for MIT's correlated model.

From ATC-344: both structures (Appendix B), the bins (Table 4), the resample rates, N(A | L)
(Table 3), N(chi) (Table B-1) and the vertical-rate transitions (Table B-4, without three stray
counts), which serve both aircraft and also give the initial vertical rates.

Every other table is an assumption, stated in the function that makes it. Its counts are those
of 411,867 simulated encounters, as many as the report's. Its risk figures mean nothing.
"""

import sys
from pathlib import Path

import numpy as np

from ppl_nas import Family
from ppl_nas.core.provenance import Source
from ppl_nas.inference.sampling.forward import ForwardSampler
from ppl_nas.inference.structure import CountTable
from ppl_nas.io.encounters import write_encounter_model
from ppl_nas.models.encounters import EncounterModel, Variable

NOTICE = "Illustrative model: most of its tables are assumed. Not for safety studies."

SPEED = (50, 100, 200, 300, 400, 500, 600)
ACCELERATION = (-5, -2, -0.25, 0.25, 2, 5)
CLIMB = (-5000, -3000, -2000, -1000, -400, 400, 1000, 2000, 3000, 5000)
TURN = (-8, -6, -3.5, -1, -0.25, 0.25, 1, 3.5, 6, 8)
VARIABLES = (
    Variable("A", 4),
    Variable("L", 5),
    Variable(r"\chi", 2),
    Variable(r"\beta", 12, tuple(range(0, 361, 30))),
    Variable("C_1", 2),
    Variable("C_2", 2),
    Variable("v_1", 6, SPEED),
    Variable("v_2", 6, SPEED),
    Variable(r"\dot v_1", 5, ACCELERATION),
    Variable(r"\dot v_2", 5, ACCELERATION),
    Variable(r"\dot h_1", 9, CLIMB, 0.0521451),
    Variable(r"\dot h_2", 9, CLIMB, 0.0542133),
    Variable(r"\dot \psi_1", 9, TURN, 0.0796733),
    Variable(r"\dot \psi_2", 9, TURN, 0.0829421),
    Variable("hmd", 4, (0, 0.1, 0.5, 1, 3)),
    Variable("vmd", 10, (*range(0, 901, 100), 6000)),
)
BINS = {variable.name: variable.bins for variable in VARIABLES}

CLASS_GIVEN_LAYER = np.array(
    [
        [22504, 14720, 19628, 141108],
        [16473, 4804, 17, 150972],
        [899, 12, 0, 27293],
        [0, 0, 0, 7718],
        [0, 0, 0, 5719],
    ]
)
BEARING = np.array([206529, 205338])
# A line for each vertical-rate bin; for each layer, the counts of down a bin, same, up a bin.
CLIMB_MOVES = """
    0 6006 300  0 18142 566  0 13397 435  0 16458 530  0 12807 483
    189 10525 749  615 26782 1293  424 20445 862  668 9104 655  561 8013 519
    398 165657 5551  1048 248667 7717  639 82260 2349  817 21416 894  578 11286 348
    3639 801708 15122  4072 657284 13994  1252 106552 2938  1056 32504 1233  489 12855 1016
    15341 7698759 10800  10930 6557002 9246  1937 943084 1658  1432 207205 1256  1191 193913 530
    13424 797774 3517  9187 605396 3802  1377 75409 1231  1367 34763 914  541 17814 344
    2846 126712 1082  2942 174736 2059  944 73743 1017  1011 25676 565  418 10509 189
    543 13817 396  1161 56998 1189  685 34622 573  592 8970 346  204 2357 132
    218 4967 0  565 25641 0  327 13835 0  356 8393 0  136 2997 0
"""
MOVES = np.array(CLIMB_MOVES.split(), dtype=float).reshape(9, 5, 3).transpose(1, 0, 2)
STEADY_TURN = np.array([0.1, 0.4, 5, 12, 65, 12, 5, 0.4, 0.1])


def category(bins):
    """1200 codes are 35%, 25% and 8% of the three lowest layers, and half that in class B."""
    share = [0.35, 0.25, 0.08, 0.0, 0.0][bins["L"]] * (0.5 if bins["A"] == 0 else 1)
    return [share, 1 - share]


def speed(bins, aircraft):
    """Normal about a speed that rises with the layer; 1200-code aircraft are 30% slower."""
    typical = [160, 210, 290, 390, 450][bins["L"]] * (0.7 if bins[f"C_{aircraft}"] == 0 else 1)
    middles = np.convolve(SPEED, [0.5, 0.5], "valid")
    return np.diff(SPEED) * np.exp(-0.5 * ((middles - typical) / (0.25 * typical)) ** 2)


def acceleration(bins, aircraft):
    """Mostly none; aircraft tend to slow as they descend and to speed up as they climb."""
    lean = 1.5 ** np.sign(bins[f"hdot_{aircraft}"] - 4)
    return [0.5 / lean, 15 / lean, 69, 15 * lean, 0.5 * lean]


def climb(bins):
    """The time spent in each bin, by Table B-4."""
    return MOVES[bins["L"]].sum(axis=1)


# Each variable's parents, and its weights given their bins, from 0. A parent that the function
# ignores has no effect.
INITIAL = {
    "L": ("", lambda b: CLASS_GIVEN_LAYER.sum(axis=1)),
    "A": ("L", lambda b: CLASS_GIVEN_LAYER[b["L"]]),
    "chi": ("", lambda b: BEARING),
    # Head-on encounters are four times as common as overtaking ones.
    "beta": ("v_1 v_2", lambda b: 1 + 3 * np.sin(np.radians(np.arange(15, 360, 30)) / 2) ** 2),
    "C_1": ("A L", category),
    "C_2": ("A L C_1", category),
    "v_1": ("L C_1 v_2 hdot_1", lambda b: speed(b, 1)),
    "v_2": ("L C_2 hdot_2", lambda b: speed(b, 2)),
    "vdot_1": ("L v_1 hdot_1", lambda b: acceleration(b, 1)),
    "vdot_2": ("L v_2 vdot_1 hdot_2", lambda b: acceleration(b, 2)),
    "hdot_1": ("L C_1", climb),
    "hdot_2": ("L C_2 hdot_1", climb),
    # Two thirds fly straight, and few turn faster than 3.5 deg/s.
    "psidot_1": ("C_1 v_1 vdot_1", lambda b: STEADY_TURN),
    "psidot_2": ("C_2 v_2 vdot_2 psidot_1", lambda b: STEADY_TURN),
    # Miss distances are round-number guesses, with a peak at 500 ft vertically.
    "hmd": ("L v_1 v_2 vmd", lambda b: [6, 30, 34, 30]),
    "vmd": ("L hdot_1 hdot_2", lambda b: [4, 5, 6, 9, 15, 17, 13, 10, 5, 16]),
}


def initial_families():
    """The counts of one simulated set of encounters, in which A, L and chi are as printed."""
    families = []
    for name, (listed, weights) in INITIAL.items():
        parents = tuple(listed.split())
        shape = [BINS[parent] for parent in parents]
        rows = [weights(dict(zip(parents, bins, strict=True))) for bins in np.ndindex(*shape)]
        table = np.array(rows, float).reshape(*shape, -1)
        families.append(Family(name, parents, table).with_prior(0))
    layer, airspace = np.divmod(np.repeat(np.arange(20), CLASS_GIVEN_LAYER.ravel()), 4)
    printed = {"L": layer, "A": airspace, "chi": np.repeat([0, 1], BEARING)}
    codes, _ = ForwardSampler(families).draw(len(layer), np.random.default_rng(344), printed)
    counts = CountTable.from_bins({name: own + 1 for name, own in codes.items()}, BINS)
    return counts.families({family.variable: family.parents for family in families})


def neighbour_moves(down, same, up):
    return np.diag(down[1:], -1) + np.diag(same) + np.diag(up[:-1], 1)


def transition_families():
    """Turn rates move to a neighbouring bin a few times in 100 s, keeping their distribution."""
    climbs = np.array([neighbour_moves(*layer.T) for layer in MOVES])
    share = STEADY_TURN / STEADY_TURN.sum()
    flow = 0.05 * np.minimum(share[1:], share[:-1])
    down, up = np.append(0, flow), np.append(flow, 0)
    turns = neighbour_moves(down, share - down - up, up)
    turn_counts = np.rint(np.einsum("lh,ab->lahb", climbs.sum(axis=1), turns))
    # Straight flight takes up the rounding, so that all tables count the same seconds.
    turn_counts[:, 4, :, 4] += climbs.sum(axis=1) - turn_counts.sum(axis=(1, 3))
    return (
        *(Family(f"hdot_{k}_next", ("L", f"hdot_{k}"), climbs) for k in (1, 2)),
        *(
            Family(f"psidot_{k}_next", ("L", f"psidot_{k}", f"hdot_{k}_next"), turn_counts)
            for k in (1, 2)
        ),
    )


if __name__ == "__main__":
    default = Path(__file__).resolve().parent.parent / "fixtures" / "illustrative_encounters.txt"
    source = Source("illustrative", notice=NOTICE)
    model = EncounterModel(VARIABLES, initial_families(), transition_families(), source=source)
    write_encounter_model(model, sys.argv[1] if len(sys.argv) > 1 else default)
