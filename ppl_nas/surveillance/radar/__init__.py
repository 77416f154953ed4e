"""Radar reports to local tracks, and local tracks to aircraft (ATC-344, Appendix F)."""
