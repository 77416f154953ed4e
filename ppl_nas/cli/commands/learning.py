"""``learn`` and ``encounters refine``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppl_nas.cli.app import app, encounters
from ppl_nas.cli.options import Json, Report, Seed, output_option
from ppl_nas.cli.output import emit
from ppl_nas.cli.table_options import DateOrder, Decimal, Encoding, Sheet, table_options
from ppl_nas.core.errors import InputError

if TYPE_CHECKING:
    from ppl_nas.core.constraints import Constraints


def _option(name: str, metavar: str, summary: str) -> Any:
    return typer.Option(name, metavar=metavar, help=summary)


def _flag(name: str, summary: str) -> Any:
    return typer.Option(name, help=summary)


Names = list[str] | None
MaxParents = Annotated[int | None, _option("--max-parents", "K", "The most parents of a variable.")]
ConstraintsFile = Annotated[
    Path | None, _option("--constraints", "FILE", "Layers and edges, from a TOML file.")
]
Layers = Annotated[Names, _option("--layer", "A,B", "A temporal layer. Repeat it, earliest first.")]
Required = Annotated[Names, _option("--require", "PARENT:CHILD", "An edge that must be there.")]
Forbidden = Annotated[Names, _option("--forbid", "PARENT:CHILD", "An edge that must not be there.")]
Score = Annotated[str, _option("--score", "k2|bdeu", "Cooper and Herskovits's score, or BDeu.")]
Alpha = Annotated[
    float, _option("--alpha", "A", "The prior count: of each cell for k2, of each table for bdeu.")
]
CandidatesFile = Annotated[
    Path | None, _option("--candidates", "FILE", "Graphs to score as well, from a TOML file.")
]

_SEARCH_OPTIONS = (
    *("max_parents", "constraints", "layer", "require", "forbid", "search", "score", "alpha"),
    *("tabu", "restarts", "candidates", "compare", "bootstrap", "convergence"),
)


def _names(lists: Names) -> list[str]:
    return [name.strip() for text in lists or () for name in text.split(",") if name.strip()]


def _edge(text: str) -> tuple[str, str]:
    parent, separator, child = text.partition("->" if "->" in text else ":")
    if not separator:
        raise InputError(f"an edge is written PARENT:CHILD, not {text!r}")
    return parent.strip(), child.strip()


def _cuts(texts: Names) -> dict[str, int | list[float]]:
    cuts: dict[str, int | list[float]] = {}
    for text in texts or ():
        name, _, numbers = (part.strip() for part in text.rpartition("="))
        try:
            points = [float(number) for number in numbers.removesuffix(",").split(",")]
        except ValueError:
            points = []
        if not name or not points or name in cuts:
            raise InputError(f"--cut is NAME=BINS or NAME=POINT,POINT, once a column; not {text!r}")
        cuts[name] = int(numbers) if numbers.isdecimal() else points
    return cuts


def _constraints(
    file: Path | None, max_parents: int | None, layers: Names, required: Names, forbidden: Names
) -> "Constraints":
    from ppl_nas.studies.learning.networks import as_constraints

    base = as_constraints(file, max_parents)
    if base.layers and layers:
        raise InputError("has temporal layers of its own, so --layer cannot be used", file)
    return replace(
        base,
        layers=base.layers or [_names([layer]) for layer in layers or ()],
        required=[*base.required, *map(_edge, required or ())],
        forbidden=[*base.forbidden, *map(_edge, forbidden or ())],
    )


def _refuse(context: typer.Context, options: Sequence[str], reason: str) -> None:
    for name in options:
        source = context.get_parameter_source(name)
        if source is not None and source.name != "DEFAULT":
            raise InputError(f"--{name.replace('_', '-')} does not apply {reason}")


def _keep_inputs(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError("cannot be written: it is an input or another output", path)
        taken.append(path.resolve())


@app.command()
def learn(
    context: typer.Context,
    tables: Annotated[
        list[Path], typer.Argument(metavar="TABLE...", help="CSV, Parquet or xlsx; several add up.")
    ],
    count_column: Annotated[
        str | None, _option("--count-column", "NAME", "How often each row was seen.")
    ] = None,
    columns: Annotated[Names, _option("--columns", "A,B", "Use only these columns.")] = None,
    ignore: Annotated[Names, _option("--ignore", "A,B", "Leave these columns out.")] = None,
    cut: Annotated[
        Names,
        _option("--cut", "NAME=SPEC", "Cut into bins (v=5), or at points (v=100,200 or v=100.0)."),
    ] = None,
    missing: Annotated[
        str, _option("--missing", "refuse|drop|state", "What becomes of an empty cell.")
    ] = "refuse",
    search: Annotated[
        str,
        _option("--search", "tabu|greedy|exact", "Hill climbing, greedy thick thinning, or exact."),
    ] = "tabu",
    max_parents: MaxParents = None,
    constraints: ConstraintsFile = None,
    layer: Layers = None,
    require: Required = None,
    forbid: Forbidden = None,
    score: Score = "k2",
    alpha: Alpha = 1.0,
    tabu: Annotated[int | None, _option("--tabu", "N", "Moves to go on past a peak.")] = None,
    restarts: Annotated[int | None, _option("--restarts", "N", "Further climbs.")] = None,
    sequence_column: Annotated[
        str | None, _option("--sequence-column", "NAME", "Rows are steps of these sequences.")
    ] = None,
    dynamic: Annotated[Names, _option("--dynamic", "A,B", "What changes at each step.")] = None,
    time_column: Annotated[
        str | None, _option("--time-column", "NAME", "Orders the steps, and shows gaps.")
    ] = None,
    step: Annotated[float, _option("--step", "DURATION", "One step of the time column.")] = 1.0,
    candidates: CandidatesFile = None,
    compare: Annotated[
        bool, _flag("--compare", "Also search greedily, and with fewer parents.")
    ] = False,
    bootstrap: Annotated[
        int | None,
        _option("--bootstrap", "N", "Resamples for edge confidence: none, or 30 for a report."),
    ] = None,
    convergence: Annotated[bool, _flag("--convergence", "Show how the tables settle.")] = False,
    update: Annotated[
        str | None, _option("--update", "MODEL", "Add the counts to this parameter file's.")
    ] = None,
    binned: Annotated[
        bool, _flag("--binned", "With --update: cells are bins, not values.")
    ] = False,
    out: Annotated[
        Path | None, output_option("--out", "Write the network: .bif, or .txt for MIT's format.")
    ] = None,
    counts_out: Annotated[Path | None, output_option("--counts-out", "Write the counts.")] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    seed: Seed = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Learn a Bayesian network from rows, counts or sequences. At most five parents by default."""
    from ppl_nas.core.counts import CountTable
    from ppl_nas.io.counts import read_counts, read_sequences, write_counts
    from ppl_nas.io.encounters import read_encounter_model
    from ppl_nas.io.tables import check_table_path
    from ppl_nas.studies.learning import learn_network, update_encounter_model
    from ppl_nas.studies.learning.learn import check_network_path

    if sequence_column is None:
        _refuse(context, ("dynamic", "time_column"), "without --sequence-column")
    else:
        _refuse(context, ("count_column", "counts_out"), "to sequences")
    if time_column is None:
        _refuse(context, ("step",), "without --time-column")
    if update is not None:
        _refuse(context, _SEARCH_OPTIONS, "to --update, which keeps the model's structure")
        if out is not None and out.suffix.lower() == ".bif":
            raise InputError("cannot be written: an updated model stays in MIT's format", out)
    elif out is not None:
        check_network_path(out)
    if search != "tabu":
        _refuse(context, ("tabu", "restarts"), f"to --search {search}")
    if counts_out is not None:
        check_table_path(counts_out)
    _keep_inputs([*tables, constraints, candidates], [out, counts_out, report])
    limits = _constraints(constraints, max_parents, layer, require, forbid)
    model = None if update is None else read_encounter_model(update)
    reading: dict[str, Any] = {
        "columns": _names(columns) or None,
        "ignore": _names(ignore),
        "cuts": _cuts(cut),
        "like": model,
        "binned": binned,
        "missing": missing,
        "options": table_options(sheet, encoding, decimal, date_order),
    }
    data = (
        read_counts(tables, count_column=count_column, **reading)
        if sequence_column is None
        else read_sequences(
            tables,
            sequence_column=sequence_column,
            dynamic=_names(dynamic) or (model.dynamic if model else ()),
            time_column=time_column,
            step=step,
            **reading,
        )
    )
    method: dict[str, Any] = {"search": search, "score": score, "tabu": tabu, "restarts": restarts}
    result = (
        update_encounter_model(model, data)
        if model
        else learn_network(
            data,
            constraints=limits,
            alpha=alpha,
            candidates=candidates,
            compare=compare,
            bootstrap=(30 if report else 0) if bootstrap is None else bootstrap,
            convergence=convergence,
            seed=seed,
            **{name: value for name, value in method.items() if value is not None},
        )
    )
    if out is not None:
        result.write(out)
    if counts_out is not None and isinstance(data, CountTable):
        write_counts(data, counts_out, count_column=count_column or "count")
    emit(result, as_json, report)


@encounters.command()
def refine(
    model: Annotated[str, typer.Argument(help="A parameter file, or the name of a model.")],
    out: Annotated[Path | None, output_option("--out", "Write the refined parameter file.")] = None,
    max_parents: MaxParents = None,
    constraints: ConstraintsFile = None,
    layer: Layers = None,
    require: Required = None,
    forbid: Forbidden = None,
    score: Score = "k2",
    alpha: Alpha = 1.0,
    candidates: CandidatesFile = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Find the best structure among those that the model's own counts can score."""
    from ppl_nas.studies.learning import refine_encounter_model

    # Refining sums counts away for good, so the original must survive.
    _keep_inputs([Path(model), constraints, candidates], [out, report])
    result = refine_encounter_model(
        model,
        constraints=_constraints(constraints, max_parents, layer, require, forbid),
        score=score,  # type: ignore[arg-type]
        alpha=alpha,
        candidates=candidates,
    )
    if out is not None:
        result.write(out)
    emit(result, as_json, report)
