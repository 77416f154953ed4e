"""Studies that repeat another: a grid of settings, and draws of a model's tables."""

import numpy as np

from ppl_nas.report.blocks import Chart, Control, Json, Page, Section, Table, Tile, Tiles, named
from ppl_nas.report.drawing import (
    GREY,
    INK,
    axis,
    dots,
    figure,
    ranked_bars,
    ranking,
    rule,
    whiskers,
)
from ppl_nas.report.live import Pick
from ppl_nas.report.pages.generic import any_cell
from ppl_nas.report.wording import (
    MOST_ROWS,
    counted,
    download,
    estimate_tile,
    first_of,
    number,
    span,
)
from ppl_nas.studies.encounters import UncertaintyResult
from ppl_nas.studies.experiments import ExperimentResult

MOST_FIGURES, MOST_CELLS = 40, 60
RISKS = {
    "p_nmac": ("P(NMAC)", "Probability per encounter"),
    "risk_ratio": ("Risk ratio", "Ratio to unequipped"),
}


def experiment_page(result: ExperimentResult) -> Page:
    summary, varied, table = result.summary(), list(result.varied), result.table
    cells = summary["figure"].value_counts().max() if len(summary) else 0
    drawings = {name: _means(result, name) for name in result.figures[:MOST_FIGURES]}
    chart = None
    if drawings:
        caption = "The mean of the runs, and one standard deviation of them either side."
        caption += first_of(MOST_CELLS, cells, "settings")
        choice = Control("figure", "Figure", named(drawings), "select")
        chart = Chart(
            "means", "Figures by setting", Pick("figure", drawings), caption, controls=[choice]
        )
    shown = table[list(dict.fromkeys([*varied, *{"seed"} & set(table), *drawings]))]
    tables = [
        Table(
            title,
            list(frame),
            [list(map(any_cell, row)) for row in frame.head(MOST_ROWS).itertuples(index=False)],
            first_of(MOST_ROWS, len(frame), "rows"),
            download(whole, title.lower(), result),
        )
        for title, frame, whole in (("Summary", summary, summary), ("Runs", shown, table))
    ]
    tiles = [Tile("Runs", f"{len(table):,}"), Tile("Varied", ", ".join(varied) or "Only the seed")]
    return Page(
        f"Experiment: {result.provenance.settings['study']}",
        "One study, repeated over a grid of settings and seeds.",
        [Tiles(tiles), chart, *tables],
    )


def _means(result: ExperimentResult, name: str) -> Json:
    own = result.summary(name).head(MOST_CELLS)
    labels = [
        ", ".join(any_cell(row[key]).text for key in result.varied) or "All runs"
        for row in own.to_dict("records")
    ]
    mean, sd = own["mean"].to_numpy(), own["sd"].to_numpy()
    points = dots(mean, np.arange(len(own)), name, error_x=whiskers(mean, mean - sd, mean + sd))
    return ranking(labels, [points], name, ", ".join(result.varied), showlegend=False)


def uncertain_risk_page(result: UncertaintyResult) -> Page:
    tiles, sections = [], []
    for key, part in result._parts().items():
        name, unit = RISKS[key]
        interval = f"95%: {span(part.counts_sd_interval, 2)}"
        tiles += [
            estimate_tile(f"{name}, posterior mean", part.mean),
            Tile("Its spread from the counts", number(part.counts_sd, 2), interval),
        ]
        values, errors = result.draws[key], result.draws[f"{key}_se"]
        reach = whiskers(values, values - errors, values + errors, GREY) | {"width": 0}
        points = dots(
            np.arange(len(values)) + 1, values, "Estimate ± standard error", error_y=reach
        )
        mean = rule("y", part.mean.value, "Mean", INK)
        draws = figure([points], axis("Draw of the tables (number)"), unit, shapes=[mean])
        sources = ranked_bars(
            ["The counts", "Simulating one draw"],
            {"Standard deviation": [part.counts_sd, part.monte_carlo_sd]},
            f"Standard deviation ({unit.lower()})",
            showlegend=False,
        )
        caption = "Only more data shrinks the first. More encounters shrink the second."
        charts = [
            Chart(f"{key}_draws", f"{name} in each draw", draws),
            Chart(f"{key}_spread", f"{name}: sources of spread", sources, caption),
        ]
        sections.append(Section("", charts, layout="pair"))
    return Page(
        "Collision risk with uncertain counts",
        f"How far the risk moves over {counted(len(result.draws), 'posterior draw')} of the "
        "model's tables.",
        [Tiles(tiles), *sections],
    )
