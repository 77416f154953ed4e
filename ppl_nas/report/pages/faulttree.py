"""A fault tree, with the importance of its events and its cut sets."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from ppl_nas.models.faulttree import FaultTree, Gate
from ppl_nas.report.blocks import (
    Branch,
    Cell,
    Chart,
    Control,
    Page,
    Rows,
    Section,
    Table,
    Text,
    Tile,
    Tiles,
    Tree,
)
from ppl_nas.report.drawing import floats, ranked_bars
from ppl_nas.report.live import Pick
from ppl_nas.report.wording import MOST_ROWS, cell, counted, download, first_of, number, percent
from ppl_nas.studies.faulttree import FaultTreeResult

MOST_NODES, OPEN_NODES, MOST_LEVELS, MOST_BARS = 3_000, 80, 30, 15
MEASURES = {
    "fussell_vesely": ("Fussell-Vesely", "Share of the top's probability"),
    "birnbaum": ("Birnbaum", "Rise in probability, failed against working"),
    "risk_achievement": ("Risk achievement", "Factor on the risk if it has failed"),
    "risk_reduction": ("Risk reduction", "Divisor of the risk if it never fails"),
}


def fault_tree_page(result: FaultTreeResult) -> Page:
    tree, importance = result.tree, result.importance
    tiles = [
        Tile("Probability of the top event", number(result.probability, 5), "exact"),
        Tile("Basic events", f"{len(tree.events):,}", f"under {counted(len(tree.gates), 'gate')}"),
    ]
    if result.min_cut_sets is not None:
        tiles.append(Tile("Minimal cut sets", f"{result.min_cut_sets:,}"))
    shares, caption = {}, "Choose a gate to fold it. A triangle stands for a gate drawn elsewhere."
    if importance is not None:
        shares = dict(zip(importance.events, importance.fussell_vesely.tolist(), strict=True))
        caption += (
            " Bars are Fussell-Vesely importance: the share of the risk that needs the event."
        )
    hint = Text("Importances were not asked for (--importance).") if importance is None else None
    beside = Section("", [_ranking(result), hint, _cut_sets(result)])
    return Page(
        f"Fault tree: {tree.top}",
        "How likely the top event is, and which failures matter most.",
        [
            Tiles(tiles),
            Section(
                "", [Tree("The tree", _branches(tree, shares), caption), beside], layout="pair"
            ),
            _importances(result),
        ],
    )


def _branches(tree: FaultTree, shares: dict[str, float]) -> Branch:
    """The tree level by level, with each shared gate drawn once, up to a limit of size."""
    causes = {member: group.name for group in tree.common_causes for member in group.members}
    root: list[Branch] = []
    waiting = deque[tuple[str | Gate, list[Branch], int]]([(tree.top, root, 0)])
    drawn, count = set[str | Gate](), 1
    while waiting:
        item, siblings, level = waiting.popleft()
        gate, name = (item, "") if isinstance(item, Gate) else (tree.gates.get(item), item)
        if gate is None:
            siblings.append(_event(tree, name, shares.get(name), causes.get(name)))
        elif item in drawn:
            siblings.append(Branch(name, "transfer", "drawn elsewhere"))
        elif level >= MOST_LEVELS or count + len(gate.inputs) > MOST_NODES:
            left_out = f"{_rule(gate)}; {counted(len(gate.inputs), 'input')} not drawn"
            siblings.append(Branch(name, gate.kind, left_out))
        else:
            drawn.add(item)
            count += len(gate.inputs)
            inputs: list[Branch] = []
            is_open = count <= OPEN_NODES or not level
            siblings.append(Branch(name, gate.kind, _rule(gate), None, inputs, is_open))
            waiting.extend((it, inputs, level + 1) for it in gate.inputs)
    return root[0]


def _rule(gate: Gate) -> str:
    return f"AT LEAST {gate.k} OF {len(gate.inputs)}" if gate.k else gate.kind.upper()


def _event(tree: FaultTree, name: str, share: float | None, cause: str | None) -> Branch:
    if name in tree.house_events:
        return Branch(name, "event", f"always {str(tree.house_events[name]).lower()}")
    note = f"p = {number(tree.events[name], 3)}" + (f"; common cause {cause}" if cause else "")
    bar = None if share is None or np.isnan(share) else Cell(percent(share, 1), share=share)
    return Branch(name, "event", note, bar)


def _ranking(result: FaultTreeResult) -> Chart:
    def ranked(names: list[str], values: ArrayLike, label: str, title: str) -> dict[str, object]:
        sizes = floats(values)
        rows = np.argsort(-sizes, kind="stable")[:MOST_BARS]
        marked = [names[k] + " (∞)" * bool(np.isinf(sizes[k])) for k in rows]
        finite = np.where(np.isfinite(sizes[rows]), sizes[rows], np.nan)
        return ranked_bars(marked, {label: finite}, title, showlegend=False)

    if (importance := result.importance) is None:
        events = result.tree.events
        drawing = ranked(
            list(events), list(events.values()), "Probability", "Probability of being failed"
        )
        return Chart("events", "Likeliest events", drawing)
    drawings = {
        key: ranked(list(importance.events), getattr(importance, key), *words)
        for key, words in MEASURES.items()
    }
    choice = Control(
        "measure", "Measure", [(key, words[0]) for key, words in MEASURES.items()], "select"
    )
    caption = first_of(MOST_BARS, len(importance.events), "events, the most important")
    return Chart("importance", "Importance", Pick("measure", drawings), caption, controls=[choice])


def _importances(result: FaultTreeResult) -> Table | None:
    if result.importance is None:
        return None
    frame = result.importance.to_pandas()
    ranking = result._ranking()
    rows: Rows = [
        [str(it["event"]), *(cell(float(str(it[key]))) for key in ("probability", *MEASURES))]
        for it in ranking[:MOST_ROWS]
    ]
    header = ("Event", "Probability", *(words[0] for words in MEASURES.values()))
    caption = (
        "With P₁ and P₀ the top's probability when the event has failed and when it works: "
        "Fussell-Vesely is (P − P₀)/P, Birnbaum P₁ − P₀, achievement P₁/P, and reduction P/P₀."
        + first_of(len(rows), len(ranking), "events")
    )
    return Table(
        "Importance of each event", header, rows, caption, download(frame, "importance", result)
    )


def _cut_sets(result: FaultTreeResult) -> Table | None:
    if result.cut_sets is None:
        return None
    rows: Rows = [
        [", ".join(it.events) or "(nothing need fail)", cell(it.probability)]
        for it in result.cut_sets[:MOST_ROWS]
    ]
    caption = first_of(len(rows), result.min_cut_sets or 0, "sets, the most probable")
    return Table("Minimal cut sets", ("Events that together suffice", "Probability"), rows, caption)
