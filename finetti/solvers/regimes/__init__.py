"""Markov regimes for one state: coupled HJB equations on a shared mesh."""
