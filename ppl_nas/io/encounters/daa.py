"""DAIDALUS's ``.daa`` format: names, bracketed units, then a row for each aircraft and time.

The ownship comes first, and makes one encounter with each other aircraft. Positions are mapped
to a plane about its first position, by the azimuthal equidistant projection of DAIDALUS's sphere.
"""

import math
import re

import numpy as np

from ppl_nas.core.arrays import Array, Floats
from ppl_nas.core.errors import InputError, unknown
from ppl_nas.core.units import FPS_PER_KT, FT_PER_NM, M_PER_FT
from ppl_nas.io.files import PathLike, read_text, reading, source_of, write_text
from ppl_nas.models.encounters.recorded import EncounterSet, Waypoints

RADIUS_FT = 6_366_707.0 / M_PER_FT

_FEET = {"ft": 1.0, "m": 1 / M_PER_FT, "km": 1000 / M_PER_FT, "nmi": FT_PER_NM, "nm": FT_PER_NM}
_FPS = {"knot": FPS_PER_KT, "kts": FPS_PER_KT, "kt": FPS_PER_KT, "kn": FPS_PER_KT, "fpm": 1 / 60}
_FPS |= {"ft/min": 1 / 60, "ft/s": 1.0, "m/s": 1 / M_PER_FT, "mps": 1 / M_PER_FT}
_DEGREES = {"deg": 1.0, "rad": 180 / math.pi}
_UNITS = {
    **dict.fromkeys(("lat", "lon", "trk"), _DEGREES),
    **dict.fromkeys(("alt", "sx", "sy"), _FEET),
    **dict.fromkeys(("vx", "vy", "gs", "vz"), _FPS),
    "time": {"s": 1.0, "sec": 1.0, "min": 60.0},
}
_ALIASES = {"sz": "alt", "vs": "vz", "st": "time", "latitude": "lat", "longitude": "lon"}
_ALIASES |= {"long": "lon", "altitude": "alt", "track": "trk", "id": "name", "aircraft": "name"}


def _cells(line: str) -> list[str]:
    return re.split(r"\s*[,;]\s*|\s+", line.strip(" \t,;"))


def _columns(text: str) -> tuple[list[int], list[str], dict[str, Floats]]:
    """Line numbers, aircraft names, and the known columns in ft, ft/s, degrees and seconds."""
    lines = [(i, line.split("#")[0]) for i, line in enumerate(text.split("\n"), start=1)]
    rows = [(i, _cells(line)) for i, line in lines if line.strip(" \t,;") and "=" not in line]
    if len(rows) < 3:
        raise InputError("needs a line of names, a line of units, and then the aircraft's rows")
    (header_line, header), (unit_line, units), *body = rows
    header = [_ALIASES.get(name.lower(), name.lower()) for name in header]
    if len(set(header)) < len(header):
        raise InputError("a column is named twice", place=f"line {header_line}")
    position = ("lat", "lon") if "lat" in header else ("sx", "sy")
    velocity = ("trk", "gs") if "trk" in header and "vx" not in header else ("vx", "vy")
    wanted = [*position, "alt", *velocity, "vz", "time"]
    for name in ("name", *wanted):
        if name not in header:
            raise InputError(f"there is no column {name!r}", place=f"line {header_line}")
    for line, cells in rows:
        if len(cells) != len(header):
            raise InputError(f"has {len(cells)} cells, not {len(header)}", place=f"line {line}")
    columns = {}
    for name in wanted:
        at = header.index(name)
        unit = units[at].strip("[]").lower()
        if unit not in _UNITS[name]:
            raise InputError(
                unknown(f"unit of {name}", unit, _UNITS[name]).cause, place=f"line {unit_line}"
            )
        values = [_number(cells[at], line, name) for line, cells in body]
        columns[name] = np.array(values) * _UNITS[name][unit]
    names = [cells[header.index("name")] for _, cells in body]
    return [line for line, _ in body], names, columns


def _number(cell: str, line: int, name: str) -> float:
    try:
        value = math.nan if "_" in cell else float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{cell[:30]!r} is not a finite number", place=f"line {line}, column {name!r}"
        )
    return value


def _to_plane(origin: tuple[float, float], lat: Floats, lon: Floats) -> tuple[Array, Array]:
    """Positions as north + i east, and the unit numbers that turn true into plane directions."""
    from pyproj import Geod

    start = np.full(len(lat), origin[1]), np.full(len(lat), origin[0])
    out, back, distance = Geod(a=RADIUS_FT, f=0).inv(*start, lon, lat)
    return distance * np.exp(1j * np.radians(out)), -np.exp(1j * np.radians(out - back))


def read_daa(path: PathLike) -> EncounterSet:
    """Read a ``.daa`` file."""
    with reading(path):
        text = read_text(path)
        lines, names, columns = _columns(text)
        if "trk" in columns:
            velocity = columns["gs"] * np.exp(1j * np.radians(columns["trk"]))
        else:
            velocity = columns["vy"] + 1j * columns["vx"]
        origin = (0.0, 0.0)
        if "lat" in columns:
            for row in np.flatnonzero(np.abs(columns["lat"]) > 90)[:1]:
                raise InputError("a latitude lies between -90 and 90", place=f"line {lines[row]}")
            origin = float(columns["lat"][0]), float(columns["lon"][0])
            position, turn = _to_plane(origin, columns["lat"], columns["lon"])
            velocity = velocity * turn
        else:
            position = columns["sy"] + 1j * columns["sx"]
        positions = np.column_stack([position.real, position.imag, columns["alt"]])
        rates = np.column_stack(
            [velocity.real / FPS_PER_KT, velocity.imag / FPS_PER_KT, columns["vz"] * 60]
        )
        rows_of: dict[str, list[int]] = {}
        for row, name in enumerate(names):
            earlier = rows_of.setdefault(name, [])
            if earlier and columns["time"][row] <= columns["time"][earlier[-1]]:
                raise InputError(
                    f"the time of {name} does not increase", place=f"line {lines[row]}"
                )
            earlier.append(row)
        own, *others = (
            Waypoints(columns["time"][rows], positions[rows], rates[rows], name)
            for name, rows in rows_of.items()
        )
        notice = re.search(r"^\s*#\s*notice:\s*(.+)$", text, re.MULTILINE)
        source = source_of(path, notice[1].strip() if notice else None)
        return EncounterSet(tuple((own, other) for other in others) or ((own,),), origin, source)


def write_daa(encounters: EncounterSet, path: PathLike) -> None:
    """Write a set that has one ownship, at its times and with velocities as ``vx vy vz``."""
    from pyproj import Geod

    own = encounters.encounters[0][0]
    if any(paths[0] is not own for paths in encounters.encounters):
        raise InputError(
            f"a .daa file has one ownship; choose one of the {len(encounters)} encounters", path
        )
    aircraft = [own, *(other for paths in encounters.encounters for other in paths[1:])]
    names = [re.sub(r"[\s,;#=]+", "_", track.name).lstrip("+-@") for track in aircraft]
    if not all(names) or len(set(names)) < len(names):
        names = ["Ownship", *(f"Intruder{number}" for number in range(1, len(aircraft)))]
    # DAIDALUS takes the first aircraft at each time for the ownship, so it must be at them all.
    every = np.unique(np.concatenate([track.time_s for track in aircraft]))
    every = every[(every >= own.time_s[0]) & (every <= own.time_s[-1])]
    rows = []
    for order, (name, track) in enumerate(zip(names, aircraft, strict=True)):
        times = every[(every >= track.time_s[0]) & (every <= track.time_s[-1])]
        (north, east, altitude), rates = track.positions_at(times).T, track.velocities_at(times).T
        from_lat, from_lon = (np.full(len(times), degrees) for degrees in encounters.origin_deg)
        out = np.degrees(np.arctan2(east, north))
        lon, lat, back = Geod(a=RADIUS_FT, f=0).fwd(from_lon, from_lat, out, np.hypot(north, east))
        velocity = -(rates[0] + 1j * rates[1]) * np.exp(1j * np.radians(back - out))
        table = np.column_stack([lat, lon, altitude, velocity.imag, velocity.real, rates[2], times])
        rows += [(row[-1], order, ", ".join([name, *map(repr, row)])) for row in table.tolist()]
    notice = encounters.source.notice if encounters.source else None
    lines = [f"# notice: {' '.join(notice.split())}"] if notice else []
    lines += [
        "NAME, lat, lon, alt, vx, vy, vz, time",
        "[none], [deg], [deg], [ft], [knot], [knot], [fpm], [s]",
    ]
    write_text(path, "\n".join([*lines, *(line for _, _, line in sorted(rows))]) + "\n")
