"""Encounter sets and prescribed tracks, in whichever format their file has."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ppl_nas.core.errors import InputError
from ppl_nas.io.encounters.daa import read_daa, write_daa
from ppl_nas.io.encounters.waypoints import read_waypoints, write_waypoints
from ppl_nas.io.files import PathLike
from ppl_nas.models.encounters.limits import DURATION_S
from ppl_nas.models.encounters.prescribed import PrescribedTrack
from ppl_nas.models.encounters.recorded import EncounterSet

if TYPE_CHECKING:
    from ppl_nas.io.tables import TableInput, TableOptions


def is_encounter_set(path: PathLike) -> bool:
    """Whether the name is that of a waypoint or DAIDALUS file."""
    return Path(path).suffix.lower() in (".dat", ".daa")


def _is_daa(path: PathLike) -> bool:
    if not is_encounter_set(path):
        raise InputError("an encounter set's name ends in .dat (waypoints) or .daa", path)
    return Path(path).suffix.lower() == ".daa"


def read_encounter_set(path: PathLike) -> EncounterSet:
    """Read MIT's binary waypoints (``.dat``) or a DAIDALUS file (``.daa``)."""
    return read_daa(path) if _is_daa(path) else read_waypoints(path)


def write_encounter_set(encounters: EncounterSet, path: PathLike) -> None:
    """Write MIT's binary waypoints (``.dat``) or a DAIDALUS file (``.daa``)."""
    if _is_daa(path):
        write_daa(encounters, path)
    else:
        write_waypoints(encounters, path)


def read_prescribed_track(
    path: "TableInput", *, aircraft: int = 1, options: "TableOptions | None" = None
) -> PrescribedTrack:
    """Read ``time_s, north_ft, east_ft, altitude_ft``, covering seconds 0 to 50.

    Positions between the rows come from monotone cubic interpolation.
    """
    from scipy.interpolate import PchipInterpolator

    from ppl_nas.io.tables import Column, read_table

    names = ["north_ft", "east_ft", "altitude_ft"]
    table = read_table(path, [Column(name) for name in ("time_s", *names)], options=options)
    frame = table.frame.sort_values("time_s", kind="stable")
    for line in frame.index[frame["time_s"].duplicated()][:1]:
        raise table.error(line, "time_s", "this time occurs twice")
    if frame.empty or frame["time_s"].min() > 0 or frame["time_s"].max() < DURATION_S:
        raise table.error(None, "time_s", f"must cover the seconds from 0 to {DURATION_S}")
    north, east, altitude = PchipInterpolator(frame["time_s"], frame[names])(
        np.arange(DURATION_S + 1)
    ).T
    return PrescribedTrack(north, east, altitude, aircraft, table.source)
