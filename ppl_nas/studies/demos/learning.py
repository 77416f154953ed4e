"""Learn a network from simulated counts, and refine the structure of an encounter model."""

from ppl_nas.fixtures import fixture_path
from ppl_nas.io.counts import read_counts
from ppl_nas.models.encounters import EncounterModel, Variable
from ppl_nas.studies.learning import learn_network, refine_encounter_model
from ppl_nas.studies.result import Result


def run(seed: int, model: EncounterModel | None = None) -> dict[str, Result]:
    """With ``model``, that is the one to refine."""
    counts = read_counts(fixture_path("traffic_counts.csv"), count_column="count")
    learned = learn_network(
        counts,
        constraints=fixture_path("traffic_constraints.toml"),
        candidates=fixture_path("traffic_candidates.toml"),
        compare=True,
        bootstrap=50,
        convergence=True,
        seed=seed,
    )
    crowded = EncounterModel(
        tuple(Variable(name, bins) for name, bins in counts.bins.items()),
        counts.families({name: counts.names[:at][-3:] for at, name in enumerate(counts.names)}),
        source=counts.sources[0],
    )
    return {"learning": learned, "refinement": refine_encounter_model(model or crowded)}
