"""Monte Carlo simulation of a policy."""

from finetti.results import Simulation, Solution


def simulate_policy(solved: Solution, paths: int, seed: int) -> Simulation:
    raise NotImplementedError
