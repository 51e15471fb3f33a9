"""The Thomson problem: unit charges on a sphere, against the best known energies."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from scipy.spatial import ConvexHull

from torch_mmsb import minimize_batch

KNOWN = {12: 49.16525306, 32: 412.2612747, 100: 4448.350634}
STARTS = 60  # From about 100 charges on, most starts end in a local minimum just above the best.
torch.manual_seed(0)


def relax(count):
    """The least energy of many starts, and its points."""
    x = geoopt.ManifoldParameter(geoopt.Sphere().random(STARTS, count, 3, dtype=torch.float64))
    result = minimize_batch(lambda: torch.stack([torch.pdist(p) for p in x]).pow(-1).sum(1), [x])
    return result[result.best].loss, x[result.best].detach().numpy()


figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), subplot_kw={"projection": "3d"})
energies = {}
for axis, (count, known) in zip(axes, KNOWN.items(), strict=True):
    energies[count], points = relax(count)
    print(f"{count} charges: {energies[count]:.6f}, best known {known:.6f}")
    axis.plot_trisurf(*points.T, triangles=ConvexHull(points).simplices, edgecolor="white")
    axis.set_box_aspect((1, 1, 1), zoom=1.4)
    axis.set_title(f"{count} charges")
    axis.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/thomson.png")

assert all(abs(energies[count] / known - 1) < 1e-9 for count, known in KNOWN.items())
