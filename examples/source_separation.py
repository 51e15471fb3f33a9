"""Unmix four signals by joint diagonalisation on the oblique manifold.

Independent sources are uncorrelated at every lag, so the unmixing matrix makes all lagged
covariances diagonal. That is the paper's off-diagonal cost.
"""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import scipy.signal
import torch

from torch_mmsb import minimize

torch.manual_seed(0)
t = torch.arange(20_000, dtype=torch.float64)
square, saw = (t / 23).sin().sign(), torch.from_numpy(scipy.signal.sawtooth(t / 9.7))
hiss = torch.from_numpy(scipy.signal.lfilter([0.4], [1, -0.7], torch.randn_like(t)))
sources = torch.stack([(t / 5).sin(), square, saw, hiss])
mixtures = torch.randn(4, 4, dtype=torch.float64) @ sources

# Whitening first makes the problem well conditioned.
centred = mixtures - mixtures.mean(1, keepdim=True)
white = torch.linalg.solve(torch.linalg.cholesky(centred.cov()), centred)
lagged = torch.stack([white @ white.roll(lag, 1).T / len(t) for lag in range(30)])
lagged = (lagged + lagged.mT) / 2

unmixing = geoopt.ManifoldParameter(torch.eye(4, dtype=torch.float64), manifold=geoopt.Sphere())
off_diagonal = 1 - torch.eye(4)
result = minimize(lambda: (unmixing @ lagged @ unmixing.T * off_diagonal).square().sum(), unmixing)
print(result.message)

recovered = unmixing.detach() @ white
correlations = torch.cat([sources, recovered]).corrcoef()[:4, 4:]
best, order = correlations.abs().max(1)
print("correlation with each source:", best.numpy().round(5))

recovered = recovered[order] * correlations[range(4), order].sign()[:, None]
figure, axes = plt.subplots(4, 3, figsize=(10, 5), sharex=True, layout="constrained")
panels = {"sources": sources, "mixtures": mixtures, "recovered": recovered}
for column, (title, signals) in zip(axes.T, panels.items(), strict=True):
    column[0].set_title(title)
    for axis, signal in zip(column, signals, strict=True):
        axis.plot(signal[:300], linewidth=1)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/source_separation.png")

assert best.min() > 0.999
