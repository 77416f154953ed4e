"""Learned and revised networks: the graph with its edges' confidence, and the candidates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_nas.report.blocks import (
    Block,
    Cell,
    Chart,
    Control,
    Controls,
    Page,
    Rows,
    Section,
    Table,
    Tile,
    Tiles,
)
from ppl_nas.report.drawing import axis, figure, line, ranked_bars
from ppl_nas.report.graphs import Arrow, graph_chart
from ppl_nas.report.pages.networks import nodes_of
from ppl_nas.report.wording import MOST_ROWS, cell, download, first_of, number, percent, spaced
from ppl_nas.studies.learning import LearnedNetwork, LearningResult, RevisionResult
from ppl_nas.studies.result import Result

FIRM_FROM, WEAK_BELOW = 0.8, 0.5
MOST_BARS = 20


def learning_page(result: LearningResult) -> Page:
    return Page(
        "Learned network",
        "The best-scoring structure that was found for the counts, and how firm it is.",
        [headlines(result.initial), *network_blocks(result, result.initial, result.transition)],
    )


def revision_page(result: RevisionResult) -> Page:
    rows: Rows = [
        [spaced(part), spaced(key), _change(value)]
        for part, changes in result.changes.items()
        for key, value in changes.items()
    ]
    caption = "A gain is in nats. The largest change is that of any probability."
    return Page(
        "Revised encounter model",
        "An encounter model after its structure was searched again or new counts were added.",
        [
            headlines(result.initial),
            Table("What changed", ("Network", "Change", "Amount"), rows, caption),
            *network_blocks(result, result.initial, result.transition, result.changes),
        ],
    )


def _change(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(" → ".join, value)) or "none"
    return number(value)


def headlines(network: LearnedNetwork) -> Tiles:
    structure = network.structure
    return Tiles(
        [
            Tile("Score (nats)", f"{structure.score:,.1f}", "higher is better"),
            Tile(
                "Edges", f"{len(structure.edges):,}", f"among {len(structure.families):,} variables"
            ),
            Tile("Free parameters", f"{structure.parameters:,}"),
            Tile("Observations", number(network.observations)),
        ]
    )


def network_blocks(
    result: Result,
    initial: LearnedNetwork,
    transition: LearnedNetwork | None,
    changes: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[Block]:
    """One network, or two with a choice between them."""
    added = {part: own.get("added", ()) for part, own in (changes or {}).items()}
    first = _network(result, initial, "", added.get("initial", ()))
    if transition is None:
        return first
    second = _network(result, transition, "transition_", added.get("transition", ()))
    options = [("initial", "Initial network"), ("transition", "Transition network")]
    return [
        Controls([Control("network", "Network", options, "tabs")]),
        Section("", first, when={"network": ["initial"]}),
        Section("", [headlines(transition), *second], when={"network": ["transition"]}),
    ]


def _network(result: Result, network: LearnedNetwork, prefix: str, added: Any) -> list[Block]:
    best = network.candidates[0].score
    shown = network.candidates[:MOST_BARS]
    scores = ranked_bars(
        [it.name for it in shown],
        {"Below the best": [best - it.score for it in shown]},
        "Score below the best (nats)",
        showlegend=False,
    )
    gaps = [f"{best - it.score:,.1f}" if it.score < best else "best" for it in shown]
    places = ["outside" if gap == "best" else "auto" for gap in gaps]
    scores["data"][0] |= {"text": gaps, "textposition": places, "cliponaxis": False}
    rows: Rows = [
        [
            it.name,
            Cell(f"{it.score:,.1f}", it.score),
            Cell(f"{best - it.score:,.1f}", best - it.score),
            cell(len(it.edges)),
            cell(it.parameters),
        ]
        for it in network.candidates[:MOST_ROWS]
    ]
    header = ("Candidate", "Score (nats)", "Below the best", "Edges", "Parameters")
    export = download(network.to_pandas(), f"{prefix}candidates", result)
    candidates: list[Block] = [
        Chart(
            f"{prefix}candidates",
            "Candidates' scores",
            scores,
            "Shorter is better." + first_of(len(shown), len(network.candidates), "candidates"),
        ),
        Table("Candidates", header, rows, download=export),
    ]
    more = [_confidence(network)] if network.confidence else []
    more += [_convergence(network, prefix)] if network.convergence else []
    graph = _graph(network, prefix, added)
    blocks: list[Block] = [Section("", [graph, Section("", candidates)], layout="pair")]
    return blocks + ([Section("", more, layout="pair")] if more else [])


def _graph(network: LearnedNetwork, prefix: str, added: Any) -> Chart:
    structure, kinds = network.structure, []
    if network.confidence:
        share = {(it.parent, it.child): it.directed.value for it in network.confidence}
        arrows = [
            Arrow(
                *edge, (share[edge] < FIRM_FROM) + (share[edge] < WEAK_BELOW), percent(share[edge])
            )
            for edge in structure.edges
        ]
        kinds = [
            f"{FIRM_FROM:.0%} or more",
            f"{WEAK_BELOW:.0%} to {FIRM_FROM:.0%}",
            f"Under {WEAK_BELOW:.0%}",
        ]
        caption = (
            "Each figure is the share of bootstrap resamples that gave the edge this way round."
        )
    else:
        arrows = [Arrow(*edge, int(edge in added)) for edge in structure.edges]
        kinds = ["Kept", "Added"] if added else []
        caption = "An arrow runs from parent to child. Edge confidence was not estimated."
    title = "Transition network" if prefix else "Network"
    nodes = nodes_of(structure.families)
    return graph_chart(f"{prefix}network", title, nodes, arrows, kinds, caption)


def _confidence(network: LearnedNetwork) -> Block:
    learned = set(network.structure.edges)
    rows: Rows = [
        [
            f"{it.parent} → {it.child}",
            "yes" if (it.parent, it.child) in learned else "no",
            *(Cell(percent(p.value), p.value, p.value) for p in (it.directed, it.either_way)),
        ]
        for it in network.confidence[:MOST_ROWS]
    ]
    caption = "The share of resamples with the edge. Counts often cannot settle its direction."
    caption += first_of(len(rows), len(network.confidence), "edges")
    return Table(
        "Edge confidence", ("Edge", "Learned", "This way round", "Either way"), rows, caption
    )


def _convergence(network: LearnedNetwork, prefix: str) -> Block:
    sizes, largest, mean = np.array(
        [(it.observations, it.max_change, it.mean_change) for it in network.convergence]
    ).T
    traces = [line(sizes, largest, "Largest"), line(sizes, mean, "Mean", 1)]
    x, y = (
        axis("Observations (count)", type="log", dtick=1),
        axis("Change (probability)", type="log", dtick=1),
    )
    caption = "How much the tables changed each time the data doubled."
    return Chart(f"{prefix}convergence", "Convergence of the tables", figure(traces, x, y), caption)
