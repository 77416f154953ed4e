"""MIT Lincoln Laboratory's binary waypoint format: little-endian, with no padding.

The file starts with u32 counts of encounters and of aircraft. An encounter is three f64 for each
aircraft (north, east and altitude in ft at time zero), and then for each aircraft a u16 count
and that many records of four f64 (seconds, north, east, altitude).
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from ppl_nas.core.arrays import Floats
from ppl_nas.core.errors import InputError, warn
from ppl_nas.io.files import PathLike, reading, source_of, writing
from ppl_nas.models.encounters.recorded import EncounterSet, Waypoints

MOST_WAYPOINTS = 2**16 - 1
LEAST_BYTES_PER_AIRCRAFT = 3 * 8 + 2


def _take(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise InputError(f"the file ends early, at byte {stream.tell():,}")
    return data


def _numbers(stream: BinaryIO, rows: int, columns: int) -> Floats:
    return np.frombuffer(_take(stream, 8 * rows * columns), "<f8").reshape(rows, columns)


def _read_encounter(stream: BinaryIO, aircraft: int) -> tuple[Waypoints, ...]:
    paths = []
    for start in _numbers(stream, aircraft, 3):
        updates = _numbers(stream, struct.unpack("<H", _take(stream, 2))[0], 4)
        paths.append(Waypoints(np.append(0.0, updates[:, 0]), np.vstack([start, updates[:, 1:]])))
    return tuple(paths)


def read_waypoints(path: PathLike) -> EncounterSet:
    """Read a waypoint file."""
    with reading(path) as file, file.open("rb") as stream:
        count, aircraft = struct.unpack("<II", _take(stream, 8))
        if not 0 < count * aircraft * LEAST_BYTES_PER_AIRCRAFT <= file.stat().st_size:
            raise InputError(
                f"claims {count:,} encounters of {aircraft:,} aircraft, which it cannot hold; "
                "it is cut short, or is not a waypoint file"
            )
        encounters = []
        for number in range(1, count + 1):
            try:
                encounters.append(_read_encounter(stream, aircraft))
            except InputError as error:
                raise InputError(error.cause, place=f"encounter {number}") from None
        if stream.read(1):
            raise InputError(
                f"goes on after its {count:,} encounters", place=f"byte {stream.tell():,}"
            )
        return EncounterSet(tuple(encounters), source=source_of(path))


@contextmanager
def waypoint_writer(
    path: PathLike, count: int, aircraft: int, notices: Sequence[str]
) -> Iterator[Callable[[Sequence[Waypoints]], None]]:
    """Yield a function that appends an encounter. Its times are counted from its start."""
    for notice in notices:
        warn(f"a waypoint file has no place for this notice, so pass it on: {notice}")

    def write(paths: Sequence[Waypoints]) -> None:
        start = paths[0].time_s[0]
        if len(paths) != aircraft or any(own.time_s[0] != start for own in paths):
            raise InputError(
                "a waypoint file needs the same number of aircraft in every encounter, "
                "all starting at the same time",
                path,
            )
        stream.write(np.array([own.position_ft[0] for own in paths], "<f8").tobytes())
        for own in paths:
            updates = np.column_stack([own.time_s - start, own.position_ft])[1:]
            if len(updates) > MOST_WAYPOINTS:
                raise InputError(f"a waypoint file holds {MOST_WAYPOINTS:,} points a track", path)
            stream.write(struct.pack("<H", len(updates)) + updates.astype("<f8").tobytes())

    with writing(path) as temporary, temporary.open("wb") as stream:
        stream.write(struct.pack("<II", count, aircraft))
        yield write


def write_waypoints(encounters: EncounterSet, path: PathLike) -> None:
    """Write a waypoint file."""
    notice = encounters.source and encounters.source.notice
    count, aircraft = len(encounters), len(encounters.encounters[0])
    with waypoint_writer(path, count, aircraft, [notice] if notice else []) as write:
        for paths in encounters.encounters:
            write(paths)
