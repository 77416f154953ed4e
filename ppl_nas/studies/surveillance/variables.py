"""The variables and bins of a model that is fitted from nothing."""

from ppl_nas.models.encounters import Variable
from ppl_nas.surveillance.counting import Binning

# Table 4 of ATC-344. The first hmd boundary is that of MIT's released file: an NMAC's 500 ft.
_SPEED = (50, 100, 200, 300, 400, 500, 600)
_RATES = {
    r"\dot v": (-5, -2, -0.25, 0.25, 2, 5),
    r"\dot h": (-5000, -3000, -2000, -1000, -400, 400, 1000, 2000, 3000, 5000),
    r"\dot \psi": (-8, -6, -3.5, -1, -0.25, 0.25, 1, 3.5, 6, 8),
}
_HMD = (0, 0.0822896, 0.5, 1, 3)
_VMD = (*range(0, 1000, 100), 6000)
# The report has no single-aircraft model. These span light aircraft and airliners.
_SINGLE_HEIGHT = (500, 1200, 3000, 5000, 10_000, 18_000, 29_000, 45_000)
_SINGLE_SPEED = (30, 100, 150, 200, 250, 300, 400, 500, 600)

# Section 2.3: where, then who, then how they fly, then how they meet.
TEMPORAL_LAYERS = (
    ("A", "L"),
    ("C", "C_1", "C_2"),
    tuple(name + k for name in ("v", "psi", "vdot", "hdot", "psidot") for k in ("", "_1", "_2")),
    ("beta", "chi", "vmd", "hmd"),
)


def _cut(label: str, edges: tuple[float, ...]) -> Variable:
    return Variable(label, len(edges) - 1, edges)


def correlated_binning() -> Binning:
    variables = (
        *(Variable("A", 4), Variable("L", 5), Variable(r"\chi", 2)),
        _cut(r"\beta", tuple(range(0, 361, 30))),
        *(Variable("C_1", 2), Variable("C_2", 2)),
        *(_cut(f"{x}_{k}", edges) for x, edges in ({"v": _SPEED} | _RATES).items() for k in (1, 2)),
        *(_cut("hmd", _HMD), _cut("vmd", _VMD)),
    )
    return Binning(variables, ("hdot_1", "hdot_2", "psidot_1", "psidot_2"))


def single_binning(with_airspace: bool) -> Binning:
    edges = {"L": _SINGLE_HEIGHT, "v": _SINGLE_SPEED} | _RATES
    variables = [Variable("A", 4)] * with_airspace + [_cut(*item) for item in edges.items()]
    return Binning(tuple(variables), ("vdot", "hdot", "psidot"))
