"""What a risk study found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ppl_nas.core.estimates import Estimate, Probability, Ratio
from ppl_nas.core.sample import WeightedSample
from ppl_nas.models.encounters.limits import ENCOUNTERS_PER_FLIGHT_HOUR
from ppl_nas.models.encounters.model import EncounterModel
from ppl_nas.studies.encounters.plan import Plan
from ppl_nas.studies.encounters.run import Run
from ppl_nas.studies.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class EquippedRisk:
    """One equipage. Ratios are to the unequipped NMAC probability on the same encounters.

    ``risk_ratio`` is the sum of the unresolved ratio (NMACs that stay) and the induced ratio
    (NMACs that the logic causes).
    """

    risk_ratio: Ratio
    unresolved_ratio: Ratio
    induced_ratio: Ratio
    p_nmac: Probability
    p_alert: Probability
    p_well_clear_lost: Probability


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RiskResult(Result):
    """Probabilities are for one encounter, and unequipped unless they are under ``equipped``."""

    n: int
    """Encounters flown, ``tuning_draws`` included."""
    tuning_draws: int
    p_nmac: Probability
    """At any moment of the encounter's 50 s."""
    p_nmac_at_tca: Probability
    """At the nominal closest approach."""
    p_crossing: Probability | None
    p_slow_closure: Probability | None
    p_well_clear_lost: Probability | None
    equipped: Mapping[str, EquippedRisk]
    """With a logic, the entries ``"one"`` and ``"both"``."""
    encounters_per_hour: float | None
    swept_nm3_per_hour: Estimate | None
    """For paired models. Times the intruders per NM³, it is the NMACs per flight hour."""
    gas_model_nm3_per_hour: Estimate | None
    effective_size: float
    effective_nmacs: float
    _plan: Plan
    _run: Run

    @property
    def risk_ratio(self) -> Ratio | None:
        """With one aircraft equipped."""
        return self.equipped["one"].risk_ratio if self.equipped else None

    @property
    def nmac_per_flight_hour(self) -> Estimate | None:
        """Unequipped. The error is that of the simulation, not of the encounter rate."""
        rate, p = self.encounters_per_hour, self.p_nmac
        return None if rate is None else Estimate(rate * p.value, rate * p.standard_error)

    @property
    def model(self) -> EncounterModel | None:
        """The model, unless an imported set was flown."""
        model = self._plan.population.model
        return model if isinstance(model, EncounterModel) else None

    @property
    def worst(self) -> "pd.DataFrame":
        """The closest encounters (with the logic, if there is one), each with its ``id``."""
        import pandas as pd

        assert self._run.totals is not None
        frame = pd.DataFrame(self._run.totals.worst)
        frame.attrs["notice"] = " ".join(self.provenance.notices)
        return frame

    @property
    def convergence(self) -> "pd.DataFrame":
        """The estimates and their errors as ``n`` grew."""
        import pandas as pd

        return pd.DataFrame(self._run.trace)

    @cached_property
    def sample(self) -> WeightedSample:
        """The first batch of encounters: each one's ``id``, features and outcomes."""
        job, batch = self._run.job, self._plan.batches(self.tuning_draws)[0]
        drawn = job.sampler.draw(batch)
        ids = [job.encounter_id(batch.start + row) for row in range(batch.size)]
        values = {"id": np.array(ids), **drawn.values, **job.outcomes(drawn, batch)}
        return WeightedSample(
            values, drawn.log_weights, self_normalised=job.sampler.self_normalised
        )

    def replay(self, encounter_id: str) -> "pd.DataFrame":
        """One encounter of this study, with a row for each equipage, aircraft and second."""
        return self._plan.replay(encounter_id, self._run.job, self.tuning_draws)

    def _figures(self) -> Mapping[str, object]:
        assert self._run.totals is not None
        hidden = ("provenance", "warnings", "equipped", "_plan", "_run")
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in hidden}
        # The ratio leads, since an experiment summarises the first few estimates.
        figures = {"risk_ratio": self.risk_ratio, **figures}
        figures["nmac_per_flight_hour"] = self.nmac_per_flight_hour
        figures = {name: value for name, value in figures.items() if value is not None}
        figures["p_nmac_interval"] = self.p_nmac.interval()
        if self.equipped:
            figures["equipped"] = {
                name: vars(own) | {"risk_ratio_interval": own.risk_ratio.interval()}
                for name, own in self.equipped.items()
            }
        return figures | {"worst": self._run.totals.worst}

    def _describe(self) -> str:
        tuning = f", {self.tuning_draws:,} of them for tuning" if self.tuning_draws else ""
        rate = ""
        if self.encounters_per_hour is not None:
            rate = f"  at {self.encounters_per_hour:.3g} encounters an hour"
        if self.encounters_per_hour == ENCOUNTERS_PER_FLIGHT_HOUR:
            rate += " (assumed: ATC-344's figure)"
        per_hour: Estimate | str | None = self.nmac_per_flight_hour
        if self.encounters_per_hour is not None and self.p_nmac.value == 0:
            bound = self.encounters_per_hour * self.p_nmac.interval()[1]
            per_hour = f"0 (none seen; 95% bound {bound:.2g})"
        rows = [
            ("P(NMAC)", self.p_nmac, _interval(self.p_nmac)),
            ("P(NMAC at closest approach)", self.p_nmac_at_tca, _interval(self.p_nmac_at_tca)),
            ("NMACs per flight hour", per_hour, rate),
            ("Swept volume, NM³ an hour", self.swept_nm3_per_hour, "  × intruders per NM³ = rate"),
            ("  by the gas model", self.gas_model_nm3_per_hour, ""),
            ("P(altitudes cross)", self.p_crossing, ""),
            ("P(slow closure)", self.p_slow_closure, ""),
            ("P(loss of well clear)", self.p_well_clear_lost, ""),
        ]
        lines = [
            f"{self.n:,} encounters{tuning}; {self._plan.method} sampling, seed {self._plan.seed}",
            "Unequipped (± one standard error)",
            *_lines(rows),
        ]
        for name, own in self.equipped.items():
            lines.append(f"{name.capitalize()} equipped with {self.provenance.settings['logic']}")
            lines += _lines(
                [
                    ("Risk ratio", own.risk_ratio, _interval(own.risk_ratio)),
                    ("  unresolved", own.unresolved_ratio, ""),
                    ("  induced", own.induced_ratio, ""),
                    ("P(NMAC)", own.p_nmac, ""),
                    ("P(alert)", own.p_alert, ""),
                    ("P(loss of well clear)", own.p_well_clear_lost, ""),
                ]
            )
        assert self._run.totals is not None
        worst = ", ".join(record["id"] for record in self._run.totals.worst[:3])
        return "\n".join([*lines, f"Worst encounters: {worst}"])


def _interval(estimate: Estimate) -> str:
    low, high = estimate.interval()
    return f"  95%: {low:.4g} to {high:.4g}" if estimate.value > 0 and math.isfinite(high) else ""


def _lines(rows: Sequence[tuple[str, object, str]]) -> list[str]:
    return [f"  {name:<30}{value}{more}" for name, value, more in rows if value is not None]
