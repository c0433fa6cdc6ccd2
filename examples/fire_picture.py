"""The README's picture: each strategy for fire.toml. It writes fire.png, which is kept in docs/."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import finetti as fi

problem = fi.load(Path(__file__).with_name("fire.toml"))
surplus = np.linspace(0, 40, 801)

figure, (ruin, retention) = plt.subplots(1, 2, figsize=(8, 2.6), layout="constrained")
for strategy, style in (("adaptive", "-"), ("constant", "--"), ("none", ":")):
    curve = fi.solve(problem, strategy=strategy, tolerance=1e-3).at(surplus)
    ruin.semilogy(surplus, curve.value, style, label=strategy)
    kept = curve.actions["retention"]  # Infinite where there is no cover.
    retention.plot(surplus, kept, style)
    if strategy == "adaptive":
        retention.fill_between(surplus, 0, 3, where=np.isinf(kept), color="C0", alpha=0.12, label="adaptive: no cover")
ruin.set(title="Probability of ruin", xlabel="Surplus", xlim=(0, 40))
retention.set(title="Retention per claim", xlabel="Surplus", xlim=(0, 12), ylim=(0, 3))
for panel in (ruin, retention):
    panel.legend(frameon=False)
    panel.spines[["top", "right"]].set_visible(False)
figure.savefig("fire.png", dpi=100)
