"""Learn a network from simulated counts, and refine the illustrative encounter model."""

from ppl_nas.fixtures import fixture_path
from ppl_nas.studies.learning import learn_network, refine_encounter_model
from ppl_nas.studies.result import Result


def run(seed: int) -> dict[str, Result]:
    learned = learn_network(
        fixture_path("traffic_counts.csv"),
        count_column="count",
        constraints=fixture_path("traffic_constraints.toml"),
        candidates=fixture_path("traffic_candidates.toml"),
        compare=True,
        bootstrap=50,
        convergence=True,
        seed=seed,
    )
    return {"learning": learned, "refinement": refine_encounter_model("illustrative")}
