"""Draws the picture in architecture.md: `python docs/coordinates.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import zoo
from zoo.sampling._compile import CompiledModel

model = zoo.heston(zoo.example("simulated"), errors="vega")
posterior = zoo.fit(model, 500, 2, random_seed=1)["posterior"].to_dataset()
kappa, theta = (np.ravel(posterior[name]) for name in ("kappa", "theta"))
names = [rv.name for rv in model.free_RVs]
points = CompiledModel(model).points(posterior)
whitened = [points[..., names.index(name)].ravel() for name in ("kappa", "theta")]
panels = {
    "The papers' parameters": {"kappa": kappa, "theta": theta},
    "Shifted": {"log kappa": np.log(kappa), "log (kappa theta)": np.log(kappa * theta)},
    "Whitened: what NUTS sees": dict(zip(("first", "second"), whitened, strict=True)),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, (title, columns) in zip(axes, panels.items(), strict=True):
    ax.scatter(*columns.values(), s=4, alpha=0.5)
    ax.set(title=title, **dict(zip(("xlabel", "ylabel"), columns, strict=True)))
axes[1].axis("equal")
axes[2].axis("equal")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
