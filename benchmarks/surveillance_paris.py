"""Finds the Paris ADS-B sample of the traffic package (Xavier Olive; OpenSky Network data).

Get the wheel with `pip download --no-deps traffic==2.13`, and name it in PPL_NAS_TRAFFIC_WHEEL.
"""

import os
import zipfile
from pathlib import Path

MEMBER = "traffic/data/samples/collections/quickstart.json.gz"


def paris_file(folder):
    """The file, unpacked into ``folder``; or None, with a word on why."""
    wheel = os.environ.get("PPL_NAS_TRAFFIC_WHEEL")
    if not wheel:
        print("Paris: NOT MEASURED. Set PPL_NAS_TRAFFIC_WHEEL to the wheel of traffic 2.13.")
        return None
    with zipfile.ZipFile(wheel) as archive:
        return Path(archive.extract(MEMBER, folder))
