"""From radar reports to tracks, encounters and counts."""
