"""``ppl-nas encounters info``, ``sample``, ``risk`` and ``convert``."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ppl_nas.cli.app import encounters
from ppl_nas.cli.options import Json, Report, Scheduler, Seed, Workers, cluster_from, output_option
from ppl_nas.cli.output import emit, emit_record
from ppl_nas.cli.table_options import Decimal, Encoding, Sheet, table_options
from ppl_nas.core.errors import InputError

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A parameter file, a fetched model's name, or 'illustrative'."
    ),
]
Alpha = Annotated[float, typer.Option(help="The Dirichlet prior added to every count.")]
Given = Annotated[
    list[str] | None,
    typer.Option(
        metavar="VAR=BIN",
        help="Condition on a bin, from 1, or on VAR=P1,P2,... for each bin. Repeatable.",
    ),
]
Intruder = Annotated[
    str | None, typer.Option(metavar="MODEL", help="Pair with this single-aircraft model.")
]
Prescribed = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The ownship's track: time_s, north_ft, east_ft, altitude_ft."
    ),
]
PrescribedAircraft = Annotated[
    int | None,
    typer.Option(min=1, max=2, help="In a correlated model, 1 (default) passes above, 2 below."),
]


def _given(assignments: list[str] | None) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for assignment in assignments or []:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in given:
            raise InputError(f"--given names {name} twice")
        try:
            given[name] = [float(p) for p in text.split(",")] if "," in text else int(text)
        except ValueError:
            raise InputError(
                f"--given takes VAR=BIN or VAR=P1,P2,..., not {assignment!r}"
            ) from None
    return given


def _population(
    alpha: float,
    given: list[str] | None,
    intruder: str | None,
    prescribed: Path | None,
    aircraft: int | None,
    table: tuple[str | None, ...],
) -> dict[str, Any]:
    from ppl_nas.io.encounters import read_encounter_model, read_prescribed_track

    population: dict[str, Any] = {"given": _given(given)}
    if intruder is not None:
        population["intruder"] = read_encounter_model(intruder, alpha=alpha)
    if prescribed is not None:
        population["prescribed"] = read_prescribed_track(
            prescribed, aircraft=aircraft or 1, options=table_options(*table)
        )
    elif aircraft is not None or any(table):
        raise InputError(
            "--prescribed-aircraft, --sheet, --encoding and --decimal need --prescribed"
        )
    return population


@encounters.command()
def info(
    model: ModelName, alpha: Alpha = 1.0, as_json: Json = False, report: Report = None
) -> None:
    """Show a model's variables, structure and Bayesian scores."""
    from ppl_nas.io.encounters import read_encounter_model
    from ppl_nas.studies.encounters import describe_model

    emit(describe_model(read_encounter_model(model, alpha=alpha)), as_json, report)


@encounters.command()
def sample(
    model: ModelName,
    n: Annotated[int, typer.Option("-n", min=1, help="How many encounters.")],
    out: Annotated[Path, output_option("--out", "One row an encounter: .csv or .parquet.")],
    tracks: Annotated[
        Path | None,
        output_option("--tracks", "One row a second (.csv, .parquet), or .dat waypoints."),
    ] = None,
    discrete: Annotated[bool, typer.Option("--discrete", help="Write bins, not values.")] = False,
    given: Given = None,
    conditioning: Annotated[
        Literal["exact", "rejection", "weighting"], typer.Option(help="How to honour --given.")
    ] = "exact",
    intruder: Intruder = None,
    prescribed: Prescribed = None,
    prescribed_aircraft: PrescribedAircraft = None,
    duration: Annotated[int, typer.Option(min=1, help="Seconds in each track.")] = 50,
    alpha: Alpha = 1.0,
    seed: Seed = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Draw encounters and stream them to a file."""
    from ppl_nas.io.encounters import read_encounter_model
    from ppl_nas.studies.encounters import sample_encounters

    result = sample_encounters(
        read_encounter_model(model, alpha=alpha),
        n,
        conditioning=conditioning,
        duration_s=duration,
        out=out,
        tracks_out=tracks,
        discrete=discrete,
        seed=seed,
        **_population(
            alpha, given, intruder, prescribed, prescribed_aircraft, (sheet, encoding, decimal)
        ),
    )
    emit(result, as_json, report)


def _part(spec: str | None, **settings: float | None) -> str | dict[str, float] | None:
    """A sensor or pilot: the user's own, settings for ours, or ``None`` for the default."""
    chosen = {name: value for name, value in settings.items() if value is not None}
    if spec is not None and chosen:
        raise InputError("takes no options, since it replaces the built-in one", spec)
    return chosen or spec


def _number(summary: str) -> Any:
    return typer.Option(help=summary, show_default=False)


def _code(summary: str) -> Any:
    return typer.Option(metavar="FILE.py:OBJECT", help=summary)


@encounters.command()
def risk(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="A model as for 'info', or a .dat or .daa encounter set."
        ),
    ],
    n: Annotated[
        int | None,
        typer.Option(
            "-n", min=1, help="Encounters to fly (100,000); with --relative-error, the most."
        ),
    ] = None,
    method: Annotated[
        Literal["direct", "importance", "adaptive"], typer.Option(help="How encounters are drawn.")
    ] = "direct",
    proposal: Annotated[str | None, _code("Your own proposal for --method importance.")] = None,
    relative_error: Annotated[
        float | None, _number("Stop at this relative standard error.")
    ] = None,
    logic: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE.py:OBJECT",
            help="none, tcas-like (a reference logic, not certified TCAS), or your own.",
        ),
    ] = None,
    altimetry_sd: Annotated[float | None, _number("Altimeter bias in ft (50).")] = None,
    altitude_step: Annotated[
        float | None, _number("Step of reported altitudes in ft (25).")
    ] = None,
    sensor: Annotated[str | None, _code("Your own sensor model.")] = None,
    pilot_delay: Annotated[float | None, _number("Seconds before the pilot responds (5).")] = None,
    pilot_acceleration: Annotated[
        float | None, _number("Vertical acceleration in g (0.25).")
    ] = None,
    no_response: Annotated[
        float | None, _number("The chance that a pilot never responds (0).")
    ] = None,
    pilot: Annotated[str | None, _code("Your own pilot model.")] = None,
    given: Given = None,
    intruder: Intruder = None,
    prescribed: Prescribed = None,
    prescribed_aircraft: PrescribedAircraft = None,
    encounter_rate: Annotated[float | None, _number("Encounters per flight hour (0.0223).")] = None,
    replay: Annotated[
        str | None, typer.Option(metavar="ID", help="Write only this encounter's tracks, to --out.")
    ] = None,
    out: Annotated[
        Path | None, output_option("--out", "The worst encounters, or the replay.")
    ] = None,
    checkpoint: Annotated[
        Path | None, output_option("--checkpoint", "Keep progress; resume.")
    ] = None,
    alpha: Alpha = 1.0,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Estimate the risk of a near mid-air collision, and a logic's risk ratio."""
    from ppl_nas.io.encounters import read_encounter_model
    from ppl_nas.io.encounters.sets import is_encounter_set
    from ppl_nas.studies.encounters import estimate_risk, replay_encounter

    if out is not None:
        from ppl_nas.io.tables import check_table_path, write_table

        check_table_path(out)
    if is_encounter_set(model) and alpha != 1:
        raise InputError("an encounter set has no counts, so --alpha does not apply", model)
    subject = model if is_encounter_set(model) else read_encounter_model(model, alpha=alpha)
    response = {
        "delay_s": pilot_delay,
        "acceleration_g": pilot_acceleration,
        "no_response": no_response,
    }
    options: dict[str, Any] = {
        "method": method,
        "proposal": proposal,
        "relative_error": relative_error,
        "logic": logic,
        "sensor": _part(sensor, bias_sd_ft=altimetry_sd, step_ft=altitude_step),
        "pilot": _part(pilot, **response),
        **_population(
            alpha, given, intruder, prescribed, prescribed_aircraft, (sheet, encoding, decimal)
        ),
    }
    if replay is not None:
        if out is None or report is not None:
            raise InputError("--replay needs --out FILE, and has no --report")
        table = replay_encounter(replay, subject, n, **options)
        write_table(table, out, notices=[table.attrs["notice"]])
        emit_record(
            {"encounter": replay, "file": str(out)}, f"Encounter {replay} is in {out}", as_json
        )
        return
    result = estimate_risk(
        subject,
        n,
        encounters_per_hour=encounter_rate,
        seed=seed,
        cluster=cluster_from(workers, scheduler),
        checkpoint=checkpoint,
        **options,
    )
    if out is not None:
        write_table(result.worst, out, notices=result.provenance.notices)
    emit(result, as_json, report)


@encounters.command()
def convert(
    source: Annotated[Path, typer.Argument(metavar="SET", help="A .dat or .daa encounter set.")],
    out: Annotated[Path, output_option("--out", "The .dat or .daa file to write.")],
    encounter: Annotated[int | None, typer.Option(min=1, help="Only this one, from 1.")] = None,
    as_json: Json = False,
) -> None:
    """Convert between MIT's binary waypoints and DAIDALUS files."""
    from dataclasses import replace

    from ppl_nas.io.encounters import read_encounter_set, write_encounter_set

    found = read_encounter_set(source)
    if encounter is not None:
        if encounter > len(found):
            raise InputError(f"has only {len(found)} encounters", source)
        found = replace(found, encounters=found.encounters[encounter - 1 : encounter])
    write_encounter_set(found, out)
    emit_record(
        {"n": len(found), "file": str(out)}, f"{len(found)} encounters written to {out}", as_json
    )
