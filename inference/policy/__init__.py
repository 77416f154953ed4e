"""Steady-state policies of constrained Markov decision processes, by linear programming."""
