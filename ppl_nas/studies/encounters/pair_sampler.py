"""Uncorrelated encounters: two aircraft that fly with no regard for each other.

Intruders are spread evenly, on every heading. An encounter is a closest approach within 1 NM
and 1,500 ft. Those with relative position s, velocity v and acceleration a happen at a rate
proportional to (v² + s·a) / |v|, which for straight flight is the closing speed.
"""

import math
from collections.abc import Sequence

import numpy as np

from ppl_nas.core.arrays import Array, Floats, Ints
from ppl_nas.core.batching import Batch
from ppl_nas.core.errors import InputError, warn
from ppl_nas.core.estimates import Estimate, Tally
from ppl_nas.core.networks import Family
from ppl_nas.core.seeding import derive_seed
from ppl_nas.core.units import FT_PER_NM
from ppl_nas.inference.sampling.elimination import Factor, marginal, tilt
from ppl_nas.inference.sampling.forward import Codes, ForwardSampler
from ppl_nas.models.encounters.flight import place
from ppl_nas.models.encounters.limits import NMAC_HEIGHT_FT, NMAC_RANGE_FT, TCA_S
from ppl_nas.models.encounters.model import EncounterModel
from ppl_nas.models.encounters.prescribed import PrescribedTrack
from ppl_nas.models.encounters.process import Process, Rows
from ppl_nas.models.encounters.tracks import ALTITUDE, EAST, NORTH, from_lanes, to_lanes
from ppl_nas.models.encounters.variables import Variable
from ppl_nas.studies.encounters.drawn import Drawn
from ppl_nas.studies.encounters.model_sampler import Given, ModelSampler
from ppl_nas.studies.encounters.proposals import MostlyNear

REACH_FT, DEPTH_FT = FT_PER_NM, 1_500.0
NM3_PER_H_PER_FT3_PER_S = 3600 / FT_PER_NM**3
GAS_DRAWS, CHUNK = 20_000, 2_000


def _single_aircraft(model: EncounterModel) -> tuple[Process, Variable]:
    process, name = Process(model), model.source.name if model.source else None
    if process.aircraft != 1:
        raise InputError("only a single-aircraft model can be paired", name)
    if process.layers is None:
        raise InputError("pairing needs altitudes, but L is missing or has no boundaries", name)
    return process, process.layers


class PairSampler:
    """The ownship, from a model or prescribed, meets an intruder drawn for its altitude.

    A weight is the volume, in NM³ an hour, whose intruders make such encounters.
    """

    self_normalised, aircraft = True, 2

    def __init__(
        self,
        own: EncounterModel | PrescribedTrack,
        intruder: EncounterModel,
        given: Given | None,
        importance: bool,
    ) -> None:
        self._intruder, self._layers = _single_aircraft(intruder)
        edges = np.array(self._layers.edges)
        families = intruder._probabilities(intruder.initial)
        self._by_layer = [
            ForwardSampler(tilt(families, [Factor(("L",), mask)])[0])
            for mask in np.eye(self._layers.bins)
        ]
        self._prescribed = own if isinstance(own, PrescribedTrack) else None
        if isinstance(own, PrescribedTrack):
            if given:
                raise InputError("nothing can be given about a prescribed ownship")
            if not edges[0] <= own._altitude_at_tca_ft <= edges[-1]:
                raise InputError(
                    f"the prescribed track is at {own._altitude_at_tca_ft:,.0f} ft, outside the "
                    f"intruder's {edges[0]:,.0f} to {edges[-1]:,.0f} ft"
                )
        else:
            self._own, own_layers = _single_aircraft(own)
            self._prepare_ownship(ModelSampler(self._own, given).families, own_layers, edges)
        even = NMAC_RANGE_FT / REACH_FT, NMAC_HEIGHT_FT / DEPTH_FT
        self._across = MostlyNear(NMAC_RANGE_FT, REACH_FT, 0.7 if importance else even[0])
        self._above = MostlyNear(NMAC_HEIGHT_FT, DEPTH_FT, 0.4 if importance else even[1])

    def _prepare_ownship(self, families: Sequence[Family], layers: Variable, edges: Floats) -> None:
        """Keep the ownship to the altitudes at which the intruder's model says anything."""
        own_edges = np.array(layers.edges)
        self._own_edges = np.clip(own_edges, edges[0], edges[-1])
        shared = np.diff(self._own_edges) / np.diff(own_edges)
        share = float(marginal(families, ["L"]) @ shared)
        span = f"{edges[0]:,.0f} to {edges[-1]:,.0f} ft"
        if share == 0:
            raise InputError(f"the ownship never flies at the intruder's altitudes, {span}")
        if share < 0.999:
            warn(
                f"only the {share:.1%} of the ownship's flight within the intruder's {span} counts"
            )
        self._own_bins = ForwardSampler(tilt(families, [Factor(("L",), shared)])[0])

    def draw(self, batch: Batch) -> Drawn:
        drawn, _ = self._draw(batch.size, np.random.default_rng(batch.seed))
        return drawn

    def gas_model_volume(self, seed: int) -> Estimate:
        """NM³ an hour that the NMAC cylinder sweeps, from relative speeds alone."""
        _, velocity = self._draw(GAS_DRAWS, np.random.default_rng(derive_seed(seed, 0, 0)))
        side = 4 * NMAC_RANGE_FT * NMAC_HEIGHT_FT * np.hypot(velocity[:, NORTH], velocity[:, EAST])
        swept = side + math.pi * NMAC_RANGE_FT**2 * np.abs(velocity[:, ALTITUDE])
        columns = {"volume": swept * NM3_PER_H_PER_FT3_PER_S}
        return Tally.of(columns, np.ones(GAS_DRAWS), self_normalised=False).mean("volume")

    def _draw(self, n: int, rng: np.random.Generator) -> tuple[Drawn, Floats]:
        values: dict[str, Array] = {}
        if self._prescribed is None:
            codes, _ = self._own_bins.draw(n, rng)
            altitude = self._own_edges[codes["L"]] + np.diff(self._own_edges)[
                codes["L"]
            ] * rng.random(n)
            own = self._own.realise(codes, rng, {"L": altitude})
            values |= {
                f"{name}_1": own.values[name] for name in self._own.model.names if name != "L"
            }
        else:
            altitude = np.full(n, self._prescribed._altitude_at_tca_ft)
        intruder = self._intruder.realise(self._intruder_codes(altitude, rng), rng)
        values |= {f"{k}_2": intruder.values[k] for k in self._intruder.model.names if k != "L"}
        (across, log_across), (above, log_above) = (
            self._across.draw(n, rng),
            self._above.draw(n, rng),
        )
        poses = np.zeros((2, 4, n))
        poses[:, ALTITUDE], poses[1, -1] = altitude, rng.uniform(0, 360, n)
        signs = rng.choice([-1.0, 1.0], (2, n))
        poses[1, ALTITUDE] += signs[0] * above

        def states(rows: Rows) -> Floats:
            second = intruder.states(rows)
            first = own.states(rows) if self._prescribed is None else self._prescribed._states()
            lanes = to_lanes(np.concatenate([np.broadcast_to(first, second.shape), second], axis=1))
            for aircraft in range(2):
                place(lanes[aircraft], np.ascontiguousarray(poses[aircraft][:, rows]), TCA_S)
            return from_lanes(lanes)

        closing, velocity = np.empty(n), np.empty((n, 3))
        for start in range(0, n, CHUNK):
            rows = slice(start, start + CHUNK)
            offset, closing[rows], velocity[rows] = _passing(
                states(rows), (signs[1] * across)[rows]
            )
            poses[1, :ALTITUDE, rows] = offset.T
        with np.errstate(divide="ignore"):
            log_weights = np.log(4 * closing * NM3_PER_H_PER_FT3_PER_S) - log_across - log_above
        values |= {"beta": poses[1, -1], "hmd": across / FT_PER_NM, "vmd": above}
        return Drawn(values | {"altitude_ft": altitude}, log_weights, states), velocity

    def _intruder_codes(self, altitude: Floats, rng: np.random.Generator) -> Codes:
        layer: Ints = self._layers.bin_of(altitude) - 1
        codes = {name: np.empty(len(layer), dtype=np.int64) for name in self._intruder.model.names}
        for index, sampler in enumerate(self._by_layer):
            rows = np.flatnonzero(layer == index)
            for name, own in sampler.draw(len(rows), rng)[0].items():
                codes[name][rows] = own
        return codes


def _passing(states: Floats, across: Floats) -> tuple[Floats, Floats, Floats]:
    """For tracks that coincide at closest approach: the offset, the rate factor, the velocity."""
    gap = states[:, 1, :, :3] - states[:, 0, :, :3]
    before, after = gap[:, TCA_S - 1], gap[:, TCA_S + 1]
    velocity = (after - before) / 2
    speed = np.maximum(np.hypot(velocity[:, NORTH], velocity[:, EAST]), 1e-9)
    offset = np.column_stack([velocity[:, EAST], -velocity[:, NORTH]]) * (across / speed)[:, None]
    curving = np.einsum("ij,ij->i", offset, (before + after)[:, :ALTITUDE])
    # Turning aircraft can pass several times; only the closest counts, or it would count twice.
    ranges = np.square(gap[..., :ALTITUDE] + offset[:, None]).sum(axis=-1)
    is_closest = ranges.min(axis=1) >= ranges[:, TCA_S]
    return offset, is_closest * np.maximum(speed + curving / speed, 0.0), velocity
