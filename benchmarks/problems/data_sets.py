"""Constrained models with large data sets, made from what ships with scikit-learn."""

from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn import datasets
from torch import Tensor, nn

from torch_mmsb import constrain


class Task(NamedTuple):
    model: nn.Module
    criterion: Callable[[Tensor, Tensor], Tensor]
    train: tuple[Tensor, Tensor]
    held_out: tuple[Tensor, Tensor]

    def loss(self, x: Tensor, y: Tensor) -> Tensor:
        return self.criterion(self.model(x), y)

    @torch.no_grad()
    def mean_loss(self, data: tuple[Tensor, Tensor]) -> float:
        chunks = zip(*(tensor.split(4096) for tensor in data), strict=True)
        return sum(len(x) * self.loss(x, y).item() for x, y in chunks) / len(data[0])


def _constrained(*layers: nn.Module, sphere: int) -> nn.Module:
    model = constrain(nn.Sequential(*layers), "0.weight", geoopt.EuclideanStiefel())
    return constrain(model, f"{sphere}.weight", geoopt.Sphere())


def colours(seed: int, photo: str = "china.jpg") -> Task:
    """The colour at the centre of each of 133,457 grey patches. Every other patch is held out."""
    pixels = torch.tensor(datasets.load_sample_image(photo).copy()) / 255
    x = pixels.mean(2).unfold(0, 7, 1).unfold(1, 7, 1).reshape(-1, 49)
    y = pixels[3:-3, 3:-3].reshape(-1, 3)
    x, y = (x - x[::2].mean()) / x[::2].std(), (y - y[::2].mean(0)) / y[::2].std(0)
    torch.manual_seed(seed)
    layers = nn.Linear(49, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 3)
    train, held_out = ((x[k::2].contiguous(), y[k::2].contiguous()) for k in (0, 1))
    return Task(_constrained(*layers, sphere=2), F.mse_loss, train, held_out)


def _shifted_digits(count: int, noise: float) -> tuple[Tensor, Tensor]:
    """Digits at random places on a canvas of 12 × 12, with noise."""
    pixels, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    places = (
        F.pad(pixels.float().view(-1, 8, 8) / 16, (4, 4, 4, 4)).unfold(1, 12, 1).unfold(2, 12, 1)
    )
    which, row, column = (torch.randint(n, (count,)) for n in (len(labels), 5, 5))
    return places[which, row, column] + noise * torch.randn(count, 12, 12), labels[which]


def classifier(seed: int) -> Task:
    """100,000 shifted, noisy digits, through an orthonormal layer and one of unit rows."""
    torch.manual_seed(seed)
    train, held_out = (
        (x.flatten(1), y) for x, y in map(_shifted_digits, (100_000, 20_000), (0.3, 0.3))
    )
    layers = nn.Linear(144, 48), nn.GELU(), nn.Linear(48, 48), nn.GELU(), nn.Linear(48, 10)
    return Task(_constrained(*layers, sphere=2), F.cross_entropy, train, held_out)


def convolution(seed: int) -> Task:
    """50,000 such digits, through orthonormal filters and filters of unit norm, with ReLU."""
    torch.manual_seed(seed)
    train, held_out = (
        (x[:, None], y) for x, y in map(_shifted_digits, (50_000, 20_000), (0.3, 0.3))
    )
    filters = nn.Conv2d(1, 12, 4, 2), nn.ReLU(), nn.Conv2d(12, 16, 3), nn.ReLU()
    model = _constrained(*filters, nn.Flatten(), nn.Linear(144, 10), sphere=2)
    return Task(model, F.cross_entropy, train, held_out)


TASKS = [colours, classifier, convolution]
