"""From a result to its HTML page, its notebook view or one of its charts."""

import html
import json
import textwrap
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2

from ppl_nas.core.errors import InputError, unknown
from ppl_nas.io.files import PathLike, check_writable, write_text
from ppl_nas.report.blocks import Page
from ppl_nas.report.drawing import THEME
from ppl_nas.report.live import key_of, resolve
from ppl_nas.report.packing import Pack, literal
from ppl_nas.report.pages import page_of
from ppl_nas.report.pages.generic import figures_chart
from ppl_nas.studies.result import Result, to_json_value

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

NOTEBOOK_HEIGHT_PX = 820


def write_report(result: Result, path: PathLike, /, **choices: object) -> None:
    """Write a result's page as one HTML file that needs no network.

    ``choices`` set the page's controls as it opens, such as ``component="V2"``.
    """
    check_writable(path)
    write_text(path, render(page_of(result), result, choices))


def render(page: Page, result: Result, choices: Mapping[str, object]) -> str:
    """The page's HTML."""
    from plotly.offline import get_plotlyjs

    state, pack = page.settle(choices), Pack()
    controls = [
        {"name": it.name, "kind": it.kind, "options": it.options, "resets": it.resets}
        for it in page.controls.values()
    ]
    return template("page.html").render(
        page=page,
        provenance=result.provenance,
        warnings=result.warnings,
        settings={name: _spelt(value) for name, value in result.provenance.settings.items()},
        state=state,
        pack=pack,
        setup={"controls": controls, "state": dict(state), "theme": THEME},
        now=lambda node: resolve(node, state),
        literal=literal,
        plotly=get_plotlyjs() if page.charts else "",
    )


def notebook_html(result: Result) -> str:
    """The page in a frame, which keeps its styles and scripts apart from the notebook's."""
    page = page_of(result)
    return (
        f'<iframe title="{html.escape(page.title)}" sandbox="allow-scripts allow-downloads" '
        f'style="width:100%;height:{NOTEBOOK_HEIGHT_PX}px;border:0" '
        f'srcdoc="{html.escape(render(page, result, {}))}"></iframe>'
    )


class _Consulted(dict[str, Any]):
    """The controls' values, noting which of them are read."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        super().__init__(state)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


def plot(result: Result, name: str | None, choices: Mapping[str, object]) -> "Figure":
    """One chart of the page, with its title, the choices that shaped it, and the notices."""
    from plotly.graph_objects import Figure

    page = page_of(result)
    charts = page.charts or {"figures": figures_chart(result)}
    name = name or page.lead or next(iter(charts))
    if name not in charts:
        raise unknown("chart", name, charts)
    state = _Consulted(page.settle(choices))
    if (drawing := resolve(charts[name].figure, state)) is None:
        raise InputError(f"the chart {name!r} has nothing to show for these choices")
    figure = Figure(literal(drawing))
    width = (charts[name].width or (None, None))[1]
    chosen = ", ".join(f"{key} = {key_of(state[key])}" for key in list(state) if key in state.read)
    lines = (chosen, " ".join(result.provenance.notices))
    notes = [part for line in lines for part in textwrap.wrap(line, min(width or 700, 700) // 7)]
    title = {"text": resolve(charts[name].title, state), "subtitle": {"text": "\n".join(notes)}}
    # Title, notes and legend stack above the plot.
    room = 56 + 17 * len(notes)
    legend = 0 if figure.layout.showlegend is False else 50
    figure.layout.template = THEME
    return figure.update_layout(
        title=literal(title) | {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 24}},
        width=width,
        margin_t=room + legend,
        height=figure.layout.height + room + legend,
    )


@cache
def template(name: str) -> jinja2.Template:
    """A template from the package's assets."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"asset": _asset, "kind_of": lambda block: type(block).__name__}
    return environment.get_template(name)


def _asset(name: str) -> str:
    return (files("ppl_nas.report") / "assets" / name).read_text(encoding="utf-8")


def _spelt(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(to_json_value(value), ensure_ascii=False)
