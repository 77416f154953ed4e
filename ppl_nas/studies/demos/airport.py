"""A Newark-like airport with its outage log, and a runway with seven pieces of equipment."""

from ppl_nas.fixtures import fixture_path
from ppl_nas.studies.airport import assess_availability
from ppl_nas.studies.faulttree import analyse_fault_tree
from ppl_nas.studies.maintenance import solve_maintenance, sweep_budget
from ppl_nas.studies.outages import analyse_outages
from ppl_nas.studies.result import Result
from ppl_nas.studies.throughput import fit_throughput


def run(seed: int) -> dict[str, Result]:
    """Each airport study, on assumed or simulated data."""
    log, runway = fixture_path("outages.csv"), fixture_path("seven_equipment.toml")
    tree, airport = fixture_path("cat3_approach.toml"), fixture_path("newark_like.toml")
    outages = analyse_outages(log, start="2019-01-01", end="2025-01-01", seed=seed)
    return {
        "fault-tree": analyse_fault_tree(tree, cut_sets=True, importance=True),
        "outages": outages,
        "availability": assess_availability(airport, unavailability=outages),
        "throughput": fit_throughput(fixture_path("throughput.csv"), group="day"),
        "maintenance": solve_maintenance(runway),
        "budget-sweep": sweep_budget(runway, steps=9),
    }
