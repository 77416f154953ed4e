"""``ppl-nas experiment``."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_nas.cli.app import app
from ppl_nas.cli.options import Json, Report, Scheduler, Workers, cluster_from, output_option
from ppl_nas.cli.output import emit


@app.command()
def experiment(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="A study, a grid and seeds.")],
    out: Annotated[Path | None, output_option("--out", "One row a run: .csv or .parquet.")] = None,
    checkpoint: Annotated[
        Path | None,
        output_option(
            "--checkpoint", "Keep finished runs here. Default: beside --out, until done."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    report: Report = None,
) -> None:
    """Run a study over a grid of settings and seeds. If interrupted, run it again to resume."""
    from ppl_nas.io.tables import check_table_path, write_table
    from ppl_nas.studies.experiments import run_experiment_file

    temporary = None
    if out is not None:
        check_table_path(out)
        temporary = None if checkpoint else out.with_name(f"{out.name}.checkpoint.json")
    cluster = cluster_from(workers, scheduler)
    result = run_experiment_file(file, cluster=cluster, checkpoint=checkpoint or temporary)
    if out is not None:
        write_table(result.table, out, notices=result.provenance.notices)
    emit(result, as_json, report)
    if temporary is not None:
        temporary.unlink(missing_ok=True)
