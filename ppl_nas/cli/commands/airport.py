"""``ppl-nas availability``, ``outages`` and ``throughput``."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_nas.cli.app import app
from ppl_nas.cli.options import Json, Report, Seed
from ppl_nas.cli.output import emit
from ppl_nas.cli.table_options import DateOrder, Decimal, Encoding, Sheet, table_options
from ppl_nas.core.errors import InputError

Start = Annotated[str | None, typer.Option(metavar="DATE", help="When the log begins (ISO).")]
End = Annotated[
    str | None, typer.Option(metavar="DATE", help="When the log ends; a date means its 00:00.")
]
CountScheduled = Annotated[
    bool, typer.Option("--count-scheduled", help="Count scheduled outages as failures too.")
]
CountReduced = Annotated[
    bool, typer.Option("--count-reduced", help="Count reduced service (RS, RE) as failure too.")
]
Draws = Annotated[int, typer.Option("-n", min=1, help="Posterior draws.")]
Level = Annotated[float, typer.Option(help="The level of credible intervals.")]


@app.command()
def availability(
    file: Annotated[Path, typer.Argument(help="An airport in TOML.")],
    outages: Annotated[
        Path | None, typer.Option(metavar="LOG", help="Estimate equipment from this outage log.")
    ] = None,
    start: Start = None,
    end: End = None,
    count_scheduled: CountScheduled = False,
    count_reduced: CountReduced = False,
    n: Draws = 4000,
    level: Level = 0.95,
    seed: Seed = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Arrival and departure availability of an airport, and of its upgrades."""
    from ppl_nas.io.airport import read_airport
    from ppl_nas.studies.airport import assess_availability

    airport, estimates = read_airport(file), None
    if outages is not None:
        from ppl_nas.studies.outages import analyse_outages

        estimates = analyse_outages(
            outages,
            start=start,
            end=end,
            count_scheduled=count_scheduled,
            count_reduced=count_reduced,
            n=n,
            seed=seed,
            options=table_options(sheet, encoding, None, date_order),
        )
    elif start or end or count_scheduled or count_reduced:
        raise InputError("--start, --end and the --count options need a log: give --outages")
    emit(assess_availability(airport, unavailability=estimates, level=level), as_json, report)


@app.command()
def outages(
    log: Annotated[Path, typer.Argument(help="A table: equipment, start, end, cause_code.")],
    start: Start = None,
    end: End = None,
    count_scheduled: CountScheduled = False,
    count_reduced: CountReduced = False,
    condition_edges: Annotated[
        tuple[float, float], typer.Option(help="Yearly availability from which it is fair, good.")
    ] = (0.99, 0.995),
    action_edges: Annotated[
        tuple[int, int], typer.Option(help="Scheduled visits a year that count as medium, high.")
    ] = (4, 12),
    alpha: Annotated[float, typer.Option(help="The Dirichlet prior of transitions.")] = 1.0,
    n: Draws = 4000,
    level: Level = 0.95,
    seed: Seed = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """MTBF, MTTR, availability and yearly transitions from an outage log."""
    from ppl_nas.studies.outages import analyse_outages

    result = analyse_outages(
        log,
        start=start,
        end=end,
        count_scheduled=count_scheduled,
        count_reduced=count_reduced,
        condition_edges=condition_edges,
        action_edges=action_edges,
        alpha=alpha,
        level=level,
        n=n,
        seed=seed,
        options=table_options(sheet, encoding, None, date_order),
    )
    emit(result, as_json, report)


@app.command()
def throughput(
    table: Annotated[Path, typer.Argument(help="A table: throughput, demand, and the terms.")],
    term: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A numeric term; by default, all.")
    ] = None,
    factor: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A column of categories.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Errors may be correlated within these.")
    ] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """The effect of outages on capacity, by censored regression."""
    from ppl_nas.studies.throughput import fit_throughput

    options = table_options(sheet, encoding, decimal)
    result = fit_throughput(
        table, terms=term or None, factors=factor or (), group=group, options=options
    )
    emit(result, as_json, report)
