"""Stream sampled tracks to a table or a waypoint file, with the lead-in of slow closures."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from ppl_nas.core.arrays import Array, Ints
from ppl_nas.core.errors import InputError, warn
from ppl_nas.io.encounters.waypoints import waypoint_writer
from ppl_nas.io.files import PathLike
from ppl_nas.io.tables import table_writer
from ppl_nas.models.encounters.limits import DURATION_S
from ppl_nas.models.encounters.recorded import Waypoints
from ppl_nas.models.encounters.separation import with_lead_in
from ppl_nas.models.encounters.tracks import FIELDS, HEADING, Tracks, long_table
from ppl_nas.studies.encounters.drawn import Drawn, Sampler

ROWS_AT_A_TIME = 200_000

Write = Callable[[Drawn, Ints, Ints], None]
"""Takes a batch, its encounters' numbers, and their lead-ins."""


@contextmanager
def track_writer(
    path: PathLike, n: int, sampler: Sampler, notices: tuple[str, ...]
) -> Iterator[Write]:
    if Path(path).suffix.lower() != ".dat":
        with table_writer(path, notices=notices) as write_frame:

            def write_table(drawn: Drawn, numbers: Ints, lead_in_s: Ints) -> None:
                for rows in _pieces(drawn):
                    write_frame(
                        _frame(drawn, rows, numbers[rows], lead_in_s[rows], sampler.aircraft)
                    )

            yield write_table
        return
    if sampler.self_normalised:
        warn("these encounters are weighted, and a waypoint file has no place for weights")
    with waypoint_writer(path, n, sampler.aircraft, notices) as write_encounter:

        def write_waypoints(drawn: Drawn, numbers: Ints, lead_in_s: Ints) -> None:
            for rows in _pieces(drawn):
                for states, lead in zip(drawn.states(rows), lead_in_s[rows].tolist(), strict=True):
                    whole = with_lead_in(states[None], lead)[0] if lead else states
                    times = np.arange(float(whole.shape[1]))
                    write_encounter([Waypoints(times, own[:, :HEADING]) for own in whole])

        yield write_waypoints


def _pieces(drawn: Drawn) -> Iterator[Array | slice]:
    seconds = 1 + (drawn.flights.process.duration_s if drawn.flights else DURATION_S)
    return drawn.chunks(max(ROWS_AT_A_TIME // (2 * seconds), 1))


def _frame(
    drawn: Drawn, rows: Array | slice, numbers: Ints, lead_in_s: Ints, aircraft: int
) -> pd.DataFrame:
    series = drawn.flights.series(rows) if drawn.flights else {}
    if not aircraft:
        if not series or drawn.flights is None:
            raise InputError("this model has no tracks: it has no transition network")
        frame = long_table({name: own[:, None] for name, own in series.items()}).drop(
            columns="aircraft"
        )
        sign = -1 if drawn.flights.process.model.reverse_time else 1
        return frame.assign(
            encounter=numbers[frame["encounter"] - 1], time_s=sign * frame["time_s"]
        )
    states = drawn.states(rows)
    columns = {name: getattr(Tracks(states), name) for name in FIELDS}
    for name in ("vdot", "hdot", "psidot"):
        owners = [name] if aircraft == 1 else [f"{name}_1", f"{name}_2"]
        if all(owner in series for owner in owners):
            columns[name] = np.stack([series[owner] for owner in owners], axis=1)
    frames = [long_table(columns)]
    for row in np.flatnonzero(lead_in_s).tolist():
        lead = int(lead_in_s[row])
        before = Tracks(with_lead_in(states[row : row + 1], lead)[:, :, :lead])
        early = {name: getattr(before, name) for name in FIELDS}
        for name in columns.keys() - early.keys():
            early[name] = np.repeat(columns[name][row : row + 1, :, :1], lead, 2) * (name == "hdot")
        frames.append(
            long_table(early).assign(encounter=row + 1, time_s=lambda f, k=lead: f["time_s"] - k)
        )
    frame = pd.concat(frames).sort_values(["encounter", "aircraft", "time_s"])
    return frame.assign(encounter=numbers[frame["encounter"] - 1])
