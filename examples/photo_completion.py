"""Complete a photograph from half of its pixels, as a matrix of fixed rank."""

from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

from torch_mmsb import minimize
from torch_mmsb.manifolds import FixedRank

RANK = 10
torch.manual_seed(0)

photo = torch.tensor(load_sample_image("flower.jpg")[::2, ::2].mean(2) / 255)
seen = torch.rand(photo.shape) < 0.5
manifold = FixedRank(RANK)
x = geoopt.ManifoldParameter(manifold.projx(torch.where(seen, photo, photo[seen].mean())), manifold)

result = minimize(lambda: (x - photo)[seen].square().sum(), [x], tolerance_grad=1e-3)

best = manifold.projx(photo)  # The truncated SVD, which has seen every pixel.
error, least = ((image - photo)[~seen].square().mean().sqrt() for image in (x.detach(), best))
print(f"{result.evaluations} calls: error {error:.4f} on the hidden pixels, {least:.4f} by the SVD")

images = {"Seen": photo * seen, f"Completed at rank {RANK}": x.detach(), "Original": photo}
figure, axes = plt.subplots(1, 3, figsize=(10, 2.6), layout="constrained")
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
    axis.set(title=title, xticks=[], yticks=[])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/photo_completion.png")

assert result.converged
assert error < 1.5 * least
