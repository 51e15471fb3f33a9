"""Classify scikit-learn's digits with an orthonormal layer and unit-norm class vectors."""

import time
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm.auto import tqdm

from torch_mmsb import MMSB

SHARPNESS = 5.0  # Unit vectors alone would keep the logits too small to be confident.
STEPS = 20
ADAM_RATES = (0.01, 0.03, 0.1, 0.3, 1.0)


def load_data():
    images, labels = load_digits(return_X_y=True)
    train, test, train_labels, test_labels = train_test_split(
        images / 16, labels, test_size=0.25, random_state=0, stratify=labels
    )
    train, test = (torch.tensor(part - train.mean(0)).float() for part in (train, test))
    return train, torch.tensor(train_labels), test, torch.tensor(test_labels)


def make_weights():
    torch.manual_seed(0)
    return [
        geoopt.ManifoldParameter(geoopt.EuclideanStiefel().random(64, 16)),
        torch.nn.Parameter(torch.zeros(16)),
        geoopt.ManifoldParameter(geoopt.Sphere().random(10, 16)),
        torch.nn.Parameter(torch.zeros(10)),
    ]


def logits_of(weights, images):
    frame, bias, classes, offsets = weights
    return SHARPNESS * torch.tanh(images @ frame + bias) @ classes.T + offsets


def loss_of(weights, images, labels):
    return torch.nn.functional.cross_entropy(logits_of(weights, images), labels)


def make_closure(optimizer, weights, images, labels, losses):
    def closure():
        optimizer.zero_grad()
        loss = loss_of(weights, images, labels)
        loss.backward()
        losses.append(loss.item())
        return loss

    return closure


def fit(images, labels):
    weights, losses = make_weights(), []
    optimizer = MMSB(weights)
    closure = make_closure(optimizer, weights, images, labels, losses)
    for _ in (bar := tqdm(range(STEPS), desc="MMSB")):
        optimizer.step(closure)
        bar.set_postfix(loss=optimizer.result.loss)
        if optimizer.result.converged:
            break
    return weights, losses, optimizer.result


def fit_adam(images, labels, rate, calls):
    weights, losses = make_weights(), []
    optimizer = geoopt.optim.RiemannianAdam(weights, lr=rate)
    closure = make_closure(optimizer, weights, images, labels, losses)
    for _ in range(calls):
        closure()
        optimizer.step()
    return losses


def plot(curves, path):
    lowest = min(min(losses) for losses in curves.values())
    for label, losses in curves.items():
        plt.semilogy(torch.tensor(losses).cummin(0).values - 0.9999 * lowest, label=label)
    plt.xlabel("closure calls")
    plt.ylabel("training loss above the lowest found")
    plt.legend()
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)


def main():
    images, labels, test_images, test_labels = load_data()
    started = time.perf_counter()
    weights, losses, result = fit(images, labels)
    seconds = time.perf_counter() - started

    frame, _, classes, _ = (weight.detach() for weight in weights)
    accuracy = (logits_of(weights, test_images).argmax(1) == test_labels).float().mean()
    distance = max(
        (frame.T @ frame - torch.eye(16)).abs().max(), (classes.norm(dim=1) - 1).abs().max()
    )
    print(f"loss {result.loss:.5f} after {result.evaluations} closure calls in {seconds:.1f} s")
    print(f"held-out accuracy {accuracy:.1%}")
    print(f"distance from the constraints {distance:.1e}")

    adam = {rate: fit_adam(images, labels, rate, len(losses)) for rate in tqdm(ADAM_RATES, "Adam")}
    rate = min(adam, key=lambda rate: min(adam[rate]))
    print(f"RiemannianAdam's best loss in as many calls: {min(adam[rate]):.5f}, at lr={rate}")
    path = Path("out/digits.png")
    plot({"MMSB": losses, f"RiemannianAdam, lr={rate} (best of {len(adam)})": adam[rate]}, path)
    print(f"saved {path}")
    assert accuracy > 0.95
    assert distance < 1e-5


if __name__ == "__main__":
    main()
