"""``ppl-nas maintenance solve`` and ``sweep``."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_nas.cli.app import group
from ppl_nas.cli.options import Json, Report
from ppl_nas.cli.output import emit

maintenance = group("maintenance", "Steady-state maintenance policies under budgets.")

Problem = Annotated[Path, typer.Argument(help="A maintenance problem in TOML.")]


@maintenance.command()
def solve(
    file: Problem,
    budget: Annotated[float | None, typer.Option(help="Replaces the overall budget.")] = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """The cheapest policy in the long run, with its shadow prices."""
    from ppl_nas.studies.maintenance import solve_maintenance

    emit(solve_maintenance(file, budget=budget), as_json, report)


@maintenance.command()
def sweep(
    file: Problem,
    budget: Annotated[
        list[float] | None, typer.Option(help="A budget to try; repeat it for several.")
    ] = None,
    steps: Annotated[
        int, typer.Option(min=2, help="Without --budget: this many, from least feasible to ample.")
    ] = 11,
    equipment: Annotated[
        str | None, typer.Option(metavar="NAME", help="Vary this type's budget, not the overall.")
    ] = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Total cost against the budget."""
    from ppl_nas.studies.maintenance import sweep_budget

    result = sweep_budget(file, budgets=budget or None, steps=steps, equipment=equipment)
    emit(result, as_json, report)
