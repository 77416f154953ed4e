"""``encounters extract``, ``encounters fit`` and ``encounters validate``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ppl_nas.cli.app import encounters
from ppl_nas.cli.options import Json, Report, Scheduler, Seed, Workers, cluster_from, output_option
from ppl_nas.cli.output import emit
from ppl_nas.cli.table_options import DateOrder, Decimal, Encoding, Sheet, table_options
from ppl_nas.core.errors import InputError


def _option(name: str, metavar: str, summary: str) -> Any:
    return typer.Option(name, metavar=metavar, help=summary)


TrackFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="TRACKS...",
        help="OpenSky state vectors, traffic tables, named columns, or radar reports.",
    ),
]
Sensors = Annotated[Path | None, _option("--sensors", "FILE", "The radars, for radar reports.")]
Columns = Annotated[
    list[str] | None,
    _option("--column", "NAME=HEADER", "Say what a column holds and in what unit: alt_m=height."),
]
Airspace = Annotated[
    Path | None, _option("--airspace", "FILE", "Classes and special-use areas, as GeoJSON.")
]
Airports = Annotated[Path | None, _option("--airports", "FILE", "Airports with parallel runways.")]
Elevation = Annotated[Path | None, _option("--elevation", "FILE", "Posts of ground elevation.")]
MaxGap = Annotated[float, _option("--max-gap", "SECONDS", "Split a flight at a longer gap.")]
HorizontalSigma = Annotated[float, _option("--horizontal-sigma", "SECONDS", "Smooths positions.")]
VerticalSigma = Annotated[float, _option("--vertical-sigma", "SECONDS", "Smooths altitudes.")]
ThreatScale = Annotated[
    float, _option("--threat-scale", "FACTOR", "Multiplies the limits of the TCAS-like test.")
]
VfrCodes = Annotated[
    list[int] | None, _option("--vfr-code", "CODE", "A VFR Mode A code; by default 1200 and 7000.")
]
Window = Annotated[int, _option("--window", "SECONDS", "How much traffic to hold in memory.")]
Fixed = Annotated[
    list[str] | None, _option("--fix", "VAR=BIN", "The bin of a variable that tracks do not show.")
]


def _pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in pairs:
            raise InputError(f"{option} takes NAME=VALUE, once for each name; not {text!r}")
        pairs[name] = value
    return pairs


def _fixed(texts: list[str] | None) -> dict[str, int]:
    pairs = _pairs("--fix", texts)
    if not all(value.isdecimal() for value in pairs.values()):
        raise InputError("--fix takes a variable and the number of its bin, such as G=1")
    return {name: int(value) for name, value in pairs.items()}


def _inputs(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that the three studies share, from the options that the commands share."""
    from ppl_nas.io.tracks import read_geography, read_tracks
    from ppl_nas.surveillance import TrackSettings

    names = ("max_gap_s", "horizontal_sigma_s", "vertical_sigma_s", "threat_scale", "window_s")
    codes = tuple(given["vfr_codes"] or TrackSettings.vfr_codes)
    options = table_options(*(given[key] for key in ("sheet", "encoding", "decimal", "date_order")))
    columns = _pairs("--column", given["columns"])
    # The tracks come last, so that a slip in anything else is told before the long read.
    return {
        "settings": TrackSettings(vfr_codes=codes, **{name: given[name] for name in names}),
        "cluster": cluster_from(given["workers"], given["scheduler"]),
        "geography": read_geography(**{k: given[k] for k in ("airspace", "airports", "elevation")}),
        "tracks": read_tracks(
            given["tracks"], sensors=given["sensors"], columns=columns, options=options
        ),
    }


@encounters.command()
def extract(
    tracks: TrackFiles,
    out: Annotated[Path | None, output_option("--out", "The encounters: CSV or Parquet.")] = None,
    tracks_out: Annotated[Path | None, output_option("--tracks-out", "Their 1 Hz tracks.")] = None,
    density_out: Annotated[Path | None, output_option("--density-out", "The density grid.")] = None,
    sensors: Sensors = None,
    columns: Columns = None,
    airspace: Airspace = None,
    airports: Airports = None,
    elevation: Elevation = None,
    max_gap_s: MaxGap = 60.0,
    horizontal_sigma_s: HorizontalSigma = 5.0,
    vertical_sigma_s: VerticalSigma = 15.0,
    threat_scale: ThreatScale = 1.0,
    vfr_codes: VfrCodes = None,
    window_s: Window = 1800,
    workers: Workers = None,
    scheduler: Scheduler = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Find the encounters in radar or ADS-B data, with their features, rate and density."""
    given = dict(locals())
    from ppl_nas.io.tables import check_table_path
    from ppl_nas.studies.surveillance import extract_encounters

    _check_outputs(given, out, tracks_out, density_out)
    for path in filter(None, (out, tracks_out, density_out)):
        check_table_path(path)
    result = extract_encounters(**_inputs(given))
    writers = (result.write, result.write_tracks, result.write_density)
    for path, write in zip((out, tracks_out, density_out), writers, strict=True):
        if path is not None:
            write(path)
    emit(result, as_json, report)


def _check_outputs(given: dict[str, Any], *outputs: Path | None) -> None:
    others = (given[key] for key in ("sensors", "airspace", "airports", "elevation"))
    taken = {Path(path).resolve() for path in (*given["tracks"], *others) if path}
    for path in filter(None, (*outputs, given["report"])):
        if path.resolve() in taken:
            raise InputError("cannot be written: it is an input, or another output", path)
        taken.add(path.resolve())


@encounters.command()
def fit(
    tracks: TrackFiles,
    out: Annotated[Path, output_option("--out", "The model, in MIT's format.")],
    kind: Annotated[
        str | None, _option("--kind", "correlated|single", "From pairs, or from all flights.")
    ] = None,
    bins: Annotated[str | None, _option("--bins", "MODEL", "Use its variables and bins.")] = None,
    structure: Annotated[
        str | None, _option("--structure", "MODEL", "Use its bins and its graphs; learn none.")
    ] = None,
    prior: Annotated[
        str | None, _option("--prior", "MODEL", "Use its bins and graphs, and add to its counts.")
    ] = None,
    prior_weight: Annotated[
        float, _option("--prior-weight", "FACTOR", "Multiplies the prior's counts.")
    ] = 1.0,
    fixed: Fixed = None,
    constraints: Annotated[
        Path | None, _option("--constraints", "FILE", "Layers and edges for the search, as TOML.")
    ] = None,
    max_parents: Annotated[
        int | None, _option("--max-parents", "K", "The most parents of a variable; by default 5.")
    ] = None,
    alpha: Annotated[float, _option("--alpha", "A", "The Dirichlet prior of each cell.")] = 1.0,
    sensors: Sensors = None,
    columns: Columns = None,
    airspace: Airspace = None,
    airports: Airports = None,
    elevation: Elevation = None,
    max_gap_s: MaxGap = 60.0,
    horizontal_sigma_s: HorizontalSigma = 5.0,
    vertical_sigma_s: VerticalSigma = 15.0,
    threat_scale: ThreatScale = 1.0,
    vfr_codes: VfrCodes = None,
    window_s: Window = 1800,
    workers: Workers = None,
    scheduler: Scheduler = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Fit an encounter model to radar or ADS-B data, and write its parameter file."""
    given = dict(locals())
    from ppl_nas.studies.surveillance import fit_encounter_model

    _check_outputs(given, out)
    names = ("kind", "bins", "structure", "prior", "prior_weight", "constraints", "max_parents")
    choices = {name: given[name] for name in names}
    result = fit_encounter_model(fixed=_fixed(fixed), alpha=alpha, **choices, **_inputs(given))
    result.write(out)
    emit(result, as_json, report)


@encounters.command()
def validate(
    model: Annotated[str, typer.Argument(help="A parameter file, or a model's name.")],
    tracks: TrackFiles,
    n: Annotated[int, _option("-n", "N", "How many samples to draw from the model.")] = 100_000,
    fixed: Fixed = None,
    seed: Seed = None,
    sensors: Sensors = None,
    columns: Columns = None,
    airspace: Airspace = None,
    airports: Airports = None,
    elevation: Elevation = None,
    max_gap_s: MaxGap = 60.0,
    horizontal_sigma_s: HorizontalSigma = 5.0,
    vertical_sigma_s: VerticalSigma = 15.0,
    threat_scale: ThreatScale = 1.0,
    vfr_codes: VfrCodes = None,
    window_s: Window = 1800,
    workers: Workers = None,
    scheduler: Scheduler = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Compare a model's histograms, crossing rate and slow-closure rate with data."""
    given = dict(locals())
    from ppl_nas.io.encounters import read_encounter_model
    from ppl_nas.studies.surveillance import validate_encounter_model

    _check_outputs(given)
    read = read_encounter_model(model)
    result = validate_encounter_model(read, n=n, fixed=_fixed(fixed), seed=seed, **_inputs(given))
    emit(result, as_json, report)
