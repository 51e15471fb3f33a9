"""Our own operations and reads for each closure call, on the tests' stand-in for a GPU."""

import argparse
from itertools import pairwise
from statistics import mean

import geoopt
import torch

from tests.device import Device, send
from torch_mmsb import MMSB

LAYERS = 50  # Each has a weight and a bias.
WEIGHTS = {
    "64 × 64": ((64, 64), None),
    "512 × 512": ((512, 512), None),
    "`Sphere`, 64 × 64": ((64, 64), geoopt.Sphere()),
    "`Stiefel`, 512 × 32": ((512, 32), geoopt.Stiefel()),
    "`Stiefel`, 128 × 128": ((128, 128), geoopt.Stiefel()),
}


class CountingDevice(Device):
    """Counts what would be a launch, except inside the closure and its backward pass."""

    operations, is_counting = 0, True

    def __torch_dispatch__(self, func, *rest, **keywords):
        self.operations += self.is_counting and not func.is_view
        return super().__torch_dispatch__(func, *rest, **keywords)


def work_between_calls(starts: list[torch.Tensor], **options) -> list[tuple[int, int]]:
    """The operations and the reads from each call to the next, after the first."""
    with CountingDevice() as device:
        points, marks = list(map(send, starts)), []

        def closure() -> torch.Tensor:
            marks.append((device.operations, device.reads))
            device.is_counting = False
            loss = sum((x - 0.3).pow(4).sum() for x in points)
            loss.backward()
            device.is_counting = True
            return loss

        MMSB(points, max_iter=4, tolerance_grad=0, **options).step(closure)
    return [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(marks[1:])]


def layers(shape: tuple[int, int], manifold: geoopt.Manifold | None) -> list[torch.Tensor]:
    def weight() -> torch.Tensor:
        if manifold is None:
            return torch.randn(shape)
        return geoopt.ManifoldParameter(manifold.projx(torch.randn(shape)), manifold=manifold)

    return [tensor for _ in range(LAYERS) for tensor in (weight(), torch.randn(shape[0]))]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    print("| Weights | Operations, plain | Reads | Operations, learning | Reads |")
    print("|---|--:|--:|--:|--:|")
    for name, kind in WEIGHTS.items():
        cells = []
        for preconditioner in (None, "learned"):
            work = work_between_calls(layers(*kind), preconditioner=preconditioner)
            cells += [f"{mean(column):.0f} ({max(column)})" for column in zip(*work, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
