"""The round trip from cor_v1 through two simulated radars, and the real Paris data.

Encounters are sampled, flown 10 to 40 NM from a 4.8 s radar, and also seen by a 12 s radar 55 NM
from it, with 3 mrad of azimuth noise, 100 ft steps and the default faults. The truth comes from
surveillance_round_trip.py. The same flights go through without noise, which leaves the bias of
smoothing alone, and through the 12 s radar alone.

Marginals are compared by total variation. The refit is set against the true bins of the encounters
that pass the filters; those are set against all samples, to show what the filters alone select.
"""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
from measure import report
from surveillance_paris import paris_file
from surveillance_round_trip import SENSORS, RoundTrip

from ppl_nas.core.errors import ResultWarning
from ppl_nas.io.encounters import read_encounter_model
from ppl_nas.io.tracks import read_tracks
from ppl_nas.studies.encounters import sample_encounters
from ppl_nas.studies.surveillance import extract_encounters, fit_encounter_model
from ppl_nas.surveillance import TrackSettings, fuse_radar

N, SEED = 3_000, 2008


def distance(one, other):
    return np.abs(np.divide(one, np.sum(one)) - np.divide(other, np.sum(other))).sum() / 2


def detection(title, trip, recording, target=None):
    both, extras = trip.score(extract_encounters(recording))
    passing = both[both["passes"]]
    print(f"\n{title}: {len(passing):,} of {N:,} true encounters pass the filters")
    report("found, of those", passing["found"].mean(), at_least=target)
    report("aircraft that met themselves", extras["itself"], at_most=0)
    report("found, though the true tracks do not pass", (both["found"] & ~both["passes"]).sum())
    report("found twice", extras["twice"])
    report("found between aircraft of different samples", extras["strangers"])
    found = passing[passing["found"]]
    for name, scale in (("hmd_nm", 1852 / 0.3048), ("vmd_ft", 1)):
        error = (found[f"{name}_found"] - found[name]) * scale
        report(f"{name[:3]} error, mean", error.mean(), "ft")
        report(f"{name[:3]} error, root mean square", np.sqrt((error**2).mean()), "ft")
        report(f"{name[:3]} error, 95th percentile of its size", error.abs().quantile(0.95), "ft")
    lowest = {"true": found["vmd_ft"] < 100, "measured": found["bin_vmd_found"] == 1}
    for label, suffix in (("true", ""), ("measured", "_found")):
        report(
            f"{label} hmd under 500 ft, of those found", (found[f"hmd_nm{suffix}"] < 0.08229).mean()
        )
        report(f"{label} vmd under 100 ft, of those found", lowest[label].mean())
    return both["passes"].to_numpy()


def fusion(trip, recording):
    table = fuse_radar(recording).merge(trip.reports[["sensor", "time_s", "true_id"]])
    pairs = table.groupby(["id", "true_id"]).size()
    report("global tracks for each true aircraft", table["id"].nunique() / (2 * N))
    report("reports in the wrong aircraft's track", len(table) - pairs.groupby("id").max().sum())
    report("reports in all", len(table))


def bin_changes(model, name):
    steps = next(f for f in model.transition if f.variable == f"{name}_next").with_parents([name])
    return 1 - np.trace(steps.table) / steps.table.sum()


def marginals(model, trip, passes, fits):
    print(f"\n{'Total variation':<16}{'filters':>10}" + "".join(f"{name:>14}" for name in fits))
    for variable in model.variables:
        bins = trip.sample.bins.values[variable.name] - 1
        everything, true = (np.bincount(b, minlength=variable.bins) for b in (bins, bins[passes]))
        apart = [distance(true, fit.histograms[variable.name]) for fit in fits.values()]
        print(f"{variable.name:<16}{distance(true, everything):>10.3f}", end="")
        print("".join(f"{value:>14.3f}" for value in apart))
    models = [model, *(fit.model for fit in fits.values())]
    for name in ("hdot_1", "psidot_1"):
        print(f"{name} changes bin, a second (model, then fits):", end="")
        print("".join(f" {bin_changes(one, name):.4f}" for one in models))
        print(f"{name} resample rate (model, then fits):", end="")
        print("".join(f" {one.variable(name).resample_rate:.4f}" for one in models))


def round_trip():
    model = read_encounter_model(
        Path(os.environ["PPL_NAS_REFERENCE_DATA"]) / "encounter-models/cor_v1.txt"
    )
    trip = RoundTrip.of(model, N, SEED)
    recordings = {"noiseless": read_tracks(trip.flights), "two radars": trip.recording()}
    passes = detection("Two radars", trip, recordings["two radars"], target=0.95)
    fusion(trip, recordings["two radars"])
    detection("Noiseless, once a second", trip, recordings["noiseless"])
    detection("The 12 s radar alone", trip, trip.recording(SENSORS[1:]))
    fits = {name: fit_encounter_model(own, structure=model) for name, own in recordings.items()}
    marginals(model, trip, passes, fits)


def paris(path):
    recording = read_tracks(path)
    print(f"\nParis\n{extract_encounters(recording)}\n")
    wider = extract_encounters(recording, settings=TrackSettings(threat_scale=1.5)).encounters
    report("encounters with the TCAS-like limits widened by half", len(wider))
    print(wider[["alt_ft", "hmd_nm", "vmd_ft", "approach_angle_deg"]].round(2).to_string())
    fitted = fit_encounter_model(recording, kind="single")
    for part, score in fitted.held_out.items():
        report(f"held-out log probability, {part}, learned", score.fitted, "nats")
        report(f"held-out log probability, {part}, independent", score.independent, "nats")
    gain = fitted.held_out["initial"].fitted - fitted.held_out["initial"].independent
    report("gain of the learned initial network", gain, "nats", at_least=0)
    fitted.write(path.with_name("paris.txt"))
    sample = sample_encounters(path.with_name("paris.txt"), 20_000, seed=SEED)
    report(
        "sampled tracks that are finite",
        np.isfinite(sample.tracks.states).all((1, 2, 3)).mean(),
        at_least=1,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResultWarning)
    round_trip()
    with tempfile.TemporaryDirectory() as folder:
        if file := paris_file(folder):
            paris(file)
