"""From reports to warning: noisy positions are filtered, then conflicts are predicted.

The reports are simulated.
"""

from ppl_nas.fixtures import fixture_path
from ppl_nas.studies.airspace import filter_reports, predict_airspace

scenario = filter_reports(fixture_path("position_reports.csv"), particles=500, seed=1)
outlook = predict_airspace(scenario, horizon=600, seed=1)
print(outlook)
