"""Fault trees from Open-PSA XML or from TOML.

tree = read_fault_tree("approach.xml", mission_time_h=24)
"""

from pathlib import Path

from ppl_nas.io.files import PathLike, reading
from ppl_nas.io.open_psa import mission_time, read_open_psa
from ppl_nas.models.faulttree import FaultTree

__all__ = ["read_fault_tree"]


def read_fault_tree(
    path: PathLike, *, top: str | None = None, mission_time_h: float | None = None
) -> FaultTree:
    """Read a ``.toml`` file as TOML, and any other as Open-PSA XML.

    ``top`` picks the top gate. ``mission_time_h`` is the time of exponential events that state
    none of their own; it is the file's, or else 8,760 hours.
    """
    hours = mission_time(mission_time_h)
    if Path(path).suffix.lower() != ".toml":
        return read_open_psa(path, top, hours)
    from ppl_nas.io.faulttree_toml import TreeDocument, gates_of
    from ppl_nas.io.toml import read_toml

    document, source = read_toml(path, TreeDocument)
    if mission_time_h is not None:
        document = document.model_copy(update={"mission_time_h": hours})
    with reading(path):
        return FaultTree(
            gates_of(document.gates),
            document.probabilities(document.events, "events"),
            top=top or document.top,
            house_events=document.house_events,
            common_causes=document.groups(document.common_causes),
            source=source,
        )
