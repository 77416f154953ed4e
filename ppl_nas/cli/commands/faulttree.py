"""``ppl-nas faulttree``."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_nas.cli.app import app
from ppl_nas.cli.options import Json, Report
from ppl_nas.cli.output import emit


@app.command()
def faulttree(
    file: Annotated[Path, typer.Argument(help="A fault tree in Open-PSA XML or TOML.")],
    cut_sets: Annotated[
        bool, typer.Option("--cut-sets", help="Count the minimal cut sets; list the likeliest.")
    ] = False,
    listed: Annotated[
        int | None, typer.Option("--list", min=0, help="List so many cut sets, in place of 20.")
    ] = None,
    importance: Annotated[
        bool, typer.Option("--importance", help="Rank the events by four importance measures.")
    ] = False,
    top: Annotated[str | None, typer.Option(metavar="GATE", help="The top gate.")] = None,
    mission_time: Annotated[
        float | None,
        typer.Option(metavar="HOURS", help="For exponential events; else the file's, or 8760."),
    ] = None,
    node_limit: Annotated[
        int, typer.Option(min=1, help="Refuse a tree whose diagram needs more nodes.")
    ] = 16_000_000,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """The exact probability of a fault tree, its cut sets and importances."""
    from ppl_nas.studies.faulttree import analyse_fault_tree

    result = analyse_fault_tree(
        file,
        cut_sets=cut_sets or listed is not None,
        importance=importance or report is not None,
        listed=20 if listed is None else listed,
        top=top,
        mission_time_h=mission_time,
        node_limit=node_limit,
    )
    emit(result, as_json, report)
