"""The peers, each set up as well as we know how. Each imports inside its first call, as finetti does."""

import importlib.util
import shutil
import subprocess

import numpy as np
from measure import Run

DRIFT, DISCOUNT = 1.0, 0.1


def is_installed(peer: str) -> bool:
    if peer != "actuar":
        return importlib.util.find_spec(peer) is not None
    check = ["Rscript", "-e", "library(actuar)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def discrete_dp(x: np.ndarray, intervals: int, actions: int = 101, top: float = 4.0) -> np.ndarray:
    """A Kushner–Dupuis chain, with central differences wherever they give probabilities.

    The grid ends a little above the barrier, which a user would not know. Action 0 pays one cell out.
    """
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    step, share = top / intervals, np.linspace(0, 1, actions)
    spread, push = share**2 / (2 * step**2), DRIFT * share / step
    central = spread >= push / 2
    pace = 2 * spread[-1]
    up, down = np.where(central, spread + push / 2, spread + push), np.where(central, spread - push / 2, spread)
    moves = np.column_stack([down, pace - up - down, up]) / pace
    moves[0] = 1, 0, 0
    states = np.append(0, np.repeat(np.arange(1, intervals + 1), actions))
    choices = np.append(0, np.tile(np.arange(actions), intervals))
    targets = np.clip(states[:, None] + [-1, 0, 1], 0, intervals)
    chain = csr_matrix((moves[choices].ravel(), targets.ravel(), 3 * np.arange(len(states) + 1)))
    rewards = step * ((choices == 0) & (states > 0))
    grid = step * np.arange(intervals + 1)
    program = DiscreteDP(rewards, chain, pace / (pace + DISCOUNT), states, choices)
    # From a concave guess it needs a few iterations; from its own, the barrier moves by a cell in each.
    found = program.solve("policy_iteration", v_init=10 * grid**0.2 - 0.1 * grid, max_iter=intervals)
    return np.interp(x, grid, found.v)


def finhjb(x: np.ndarray, intervals: int) -> np.ndarray:
    """It is given the first-order condition, the value at the barrier and a bracket for the barrier."""
    import finhjb as fh
    import jax.numpy as jnp

    class Parameters(fh.AbstractParameter):
        pass

    class Boundary(fh.AbstractBoundary):
        pass

    class Policy(fh.AbstractPolicy):
        @staticmethod
        def initialize(grid, p):
            return {"share": jnp.ones(grid.number)}

        @staticmethod
        @fh.explicit_policy(order=1)
        def retain(grid):
            grid.policy["share"] = jnp.where(grid.d2v < 0, jnp.clip(-DRIFT * grid.dv / grid.d2v, 1e-6, 1), 1.0)
            return grid

    class Model(fh.AbstractModel):
        @staticmethod
        def hjb_residual(v, dv, d2v, s, policy, jump, boundary, p):
            return policy["share"] ** 2 / 2 * d2v + DRIFT * policy["share"] * dv - DISCOUNT * v

        @staticmethod
        def boundary_condition():
            return [fh.BoundaryConditionTarget("s_max", lambda grid: grid.dv[-1] - 1, low=1.0, high=4.0)]

    config = fh.Config(derivative_method="forward")
    boundary = Boundary(p=Parameters(), s_min=0.0, s_max=2.0, v_left=0.0, v_right=DRIFT / DISCOUNT)
    solver = fh.Solver(boundary, Model(Policy()), number=intervals + 1, config=config)
    grid = solver.boundary_search("bisection").grid
    return np.interp(x, grid.s, grid.v)


def actuar_erlang() -> Run:
    return _in_r("""
        psi <- ruin("Erlang", list(shape = 3, rate = 3), "exponential", list(rate = 1), premium.rate = 1.25)
        psi(seq(0, 50, length.out = 1000))""")


def actuar_lomax(step: float) -> Run:
    """Beekman's formula by Panjer's recursion, read half a step lower, which makes it of second order."""
    return _in_r(f"""
        h <- {step}
        ladder <- discretize(ppareto(x, 1, 1), from = 0, to = 1000 + 2 * h, step = h, method = "rounding")
        loss <- suppressWarnings(aggregateDist("recursive", model.freq = "geometric", model.sev = ladder,
                                               prob = 1 / 11, x.scale = h, maxit = round(1000 / h) + 1))
        u <- c(10, 100, 1000)
        1 - (loss(u + h / 2) + loss(u - h / 2)) / 2""")


def _in_r(body: str) -> Run:
    """As `measure` does it, timed inside R."""
    script = f"""
        work <- function() {{ {body} }}
        timed <- function(call) {{ began <- Sys.time(); force(call); as.numeric(Sys.time() - began, units = "secs") }}
        first <- timed({{ suppressMessages(library(actuar)); answer <- work() }})
        later <- timed(work())
        while (sum(later) < 1.5 && length(later) < 200) later <- c(later, timed(work()))
        status <- "/proc/self/status"
        peak <- if (file.exists(status)) gsub("[^0-9]", "", grep("VmHWM", readLines(status), value = TRUE)) else NaN
        cat(sprintf("%.17g", c(first, min(later), as.numeric(peak) / 1e3, answer)))"""
    printed = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    first, later, peak, *answer = map(float, printed.split())
    return Run(np.array(answer), first, later, peak)


def variates(claims: int) -> None:
    """A wait and a size for each claim, in batches that stay in the cache."""
    rng, batch = np.random.default_rng(1), np.empty(2**15)
    for _ in range(round(2 * claims / batch.size)):
        rng.standard_exponential(out=batch)
