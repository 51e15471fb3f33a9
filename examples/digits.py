"""Classify scikit-learn's digits with an orthonormal layer and unit-norm class vectors."""

import time
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn.functional import cross_entropy
from tqdm.auto import tqdm

from torch_mmsb import constrain, fit

SHARPNESS = 5.0  # Unit vectors alone would keep the logits too small to be confident.
ADAM_RATES = (0.01, 0.03, 0.1, 0.3, 1.0)


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = constrain(nn.Linear(64, 16), "weight", geoopt.EuclideanStiefel())
        self.classes = constrain(nn.Linear(16, 10), "weight", geoopt.Sphere())

    def forward(self, images):
        return SHARPNESS * self.classes(self.features(images).tanh())


def adam_losses(rate, calls):
    torch.manual_seed(0)
    model, losses = Classifier(), []
    optimizer = geoopt.optim.RiemannianAdam(model.parameters(), lr=rate)
    for _ in range(calls):
        optimizer.zero_grad()
        loss = cross_entropy(model(images), labels)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


pixels, digits = load_digits(return_X_y=True)
parts = train_test_split(pixels / 16, digits, test_size=0.25, random_state=0, stratify=digits)
images, test_images = (torch.tensor(part - parts[0].mean(0)).float() for part in parts[:2])
labels, test_labels = map(torch.tensor, parts[2:])

torch.manual_seed(0)
model, started = Classifier(), time.perf_counter()
result = fit(
    lambda x, y: cross_entropy(model(x), y),
    model,
    (images, labels),
    max_passes=2000,
    tolerance_grad=1e-4,
)
seconds = time.perf_counter() - started

frame, classes = model.features.weight.detach(), model.classes.weight.detach()
accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
distance = max((frame @ frame.T - torch.eye(16)).abs().max(), (classes.norm(dim=1) - 1).abs().max())
print(f"loss {result.loss:.5f} after {result.evaluations} passes in {seconds:.1f} s")
print(f"held-out accuracy {accuracy:.1%}")
print(f"distance from the constraints {distance:.1e}")

adam = {rate: adam_losses(rate, result.evaluations) for rate in tqdm(ADAM_RATES, "Adam")}
rate = min(adam, key=lambda rate: min(adam[rate]))
print(f"RiemannianAdam's best loss in as many passes: {min(adam[rate]):.5f}, at lr={rate}")

floor = 0.9999 * min(result.loss, *adam[rate])
plt.semilogy(result.history["passes"], torch.tensor(result.history["loss"]) - floor, label="fit")
lowest = torch.tensor(adam[rate]).cummin(0).values
plt.semilogy(lowest - floor, label=f"RiemannianAdam, lr={rate} (best of {len(adam)})")
plt.xlabel("passes over the data")
plt.ylabel("training loss above the lowest found")
plt.legend()
Path("out").mkdir(exist_ok=True)
plt.savefig("out/digits.png", dpi=120)
print("saved out/digits.png")

assert accuracy > 0.95
assert distance < 1e-5
