"""MMSB's own time per iteration and its peak memory, from 1e5 to 1e7 entries."""

import argparse
import time

import geoopt
import torch

from torch_mmsb import MMSB

from .harness.meter import peak_bytes

LAYOUTS = {
    "Unit rows of 16": lambda n: [(geoopt.Sphere(), (n // 16, 16))],
    "Unit rows of 3": lambda n: [(geoopt.Sphere(), (n // 3, 3))],
    "One unit vector": lambda n: [(geoopt.Sphere(), (n,))],
    "Stiefel, 8 columns": lambda n: [(geoopt.EuclideanStiefel(), (n // 8, 8))],
    "Plain": lambda n: [(geoopt.Euclidean(), (n,))],
    "200 tensors of unit rows": lambda n: [(geoopt.Sphere(), (n // 3200, 16))] * 200,
}
ITERATIONS = 20


class Fit:
    """½Σwx², by a closure that makes the gradient and no other tensor of that size."""

    def __init__(self, layout: list) -> None:
        torch.manual_seed(0)
        self.parameters = [
            geoopt.ManifoldParameter(m.projx(torch.randn(shape, dtype=torch.float64)), m)
            for m, shape in layout
        ]
        self.weights = [1 + 1000 * torch.rand_like(p) for p in self.parameters]
        self.inside = 0.0

    @torch.no_grad()
    def closure(self) -> float:
        started, loss = time.perf_counter(), 0.0
        for x, weights in zip(self.parameters, self.weights, strict=True):
            x.grad = weights * x
            loss += float(x.view(-1) @ x.grad.view(-1)) / 2
        self.inside += time.perf_counter() - started
        return loss

    def own_seconds(self, iterations: int, steps: int = 1) -> float:
        optimizer = MMSB(self.parameters, max_iter=iterations, tolerance_grad=0)
        started, self.inside = time.perf_counter(), 0.0
        for _ in range(steps):
            optimizer.step(self.closure)
        return (time.perf_counter() - started - self.inside) / optimizer.result.iterations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e5, 1e6, 1e7])
    sizes = parser.parse_args().sizes
    print("| Parameters | Entries | ms, 1 thread | ms, 2 threads | ns an entry | Copies |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, layout in LAYOUTS.items():
        for size in sizes:
            times = {1: [], 2: []}
            for threads in (1, 2) * 3:
                torch.set_num_threads(threads)
                times[threads].append(Fit(layout(int(size))).own_seconds(ITERATIONS))
            fit = Fit(layout(int(size)))
            peak = sum(peak_bytes(lambda fit=fit: fit.own_seconds(3, steps=2)))
            copies = peak / sum(p.nbytes for p in fit.parameters) - 1  # Less the gradients.
            one, two = map(min, times.values())
            print(
                f"| {name} | {size:.0e} | {1e3 * one:.1f} | {1e3 * two:.1f} "
                f"| {1e9 * two / size:.0f} | {copies:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
