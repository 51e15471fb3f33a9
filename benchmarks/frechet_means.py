"""`argmin` against unrolled gradient descent on 1000 Fréchet means, forward and backward."""

import time
from functools import partial

import geoopt
import torch

from torch_mmsb import argmin

from .harness.meter import peak_bytes

MEANS, POINTS, DIMENSION = 1000, 16, 8
RATES = (0.45, 0.5, 0.55, 0.6, 0.7)
BALL = geoopt.PoincareBall().double()


def draw(seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Clouds of radius about 2 around centres about 1 from the origin, and an outer gradient."""
    torch.manual_seed(seed)
    normal = partial(torch.randn, dtype=torch.float64)
    centres = BALL.expmap0(0.5 * normal(MEANS, 1, DIMENSION) / DIMENSION**0.5)
    offsets = BALL.expmap0(normal(MEANS, POINTS, DIMENSION) / DIMENSION**0.5)
    return BALL.mobius_add(centres, offsets), normal(MEANS, DIMENSION)


def losses(x, points):
    return BALL.dist2(x[:, None], points).mean(1) / 2


def implicit(points, **options):
    start = geoopt.ManifoldTensor(points.new_zeros(MEANS, DIMENSION), manifold=BALL)
    return argmin(lambda x: losses(x, points), start, batch=True, progress=False, **options)[0]


def descent_by_autograd(x, points):
    (gradient,) = torch.autograd.grad(losses(x, points).sum(), x, create_graph=True)
    return -BALL.egrad2rgrad(x, gradient)


def descent_by_formula(x, points):
    return BALL.logmap(x[:, None], points).mean(1)


def unrolled(points, descent, rate: float, steps: int):
    x = points.new_zeros(len(points), DIMENSION).requires_grad_()
    for _ in range(steps):
        x = BALL.expmap(x, rate * descent(x, points))
    return x


def gradient(layer, points, outer):
    points = points.clone().requires_grad_()
    return torch.autograd.grad(layer(points), points, outer)[0]


def error(found, truth) -> float:
    return float((found - truth).norm() / truth.norm())


def tune(points, outer, truth, accuracy: float) -> tuple[float, int]:
    """The rate with the fewest steps on a tenth of the problems, and its steps on all."""

    def steps_for(rate, rows, steps=1):
        layer = partial(unrolled, descent=descent_by_formula, rate=rate)
        inputs = points[rows], outer[rows]
        while steps < 35:
            if error(gradient(partial(layer, steps=steps), *inputs), truth[rows]) <= accuracy:
                break
            steps += 1
        return steps

    steps, rate = min((steps_for(rate, slice(MEANS // 10)), rate) for rate in RATES)
    return rate, steps_for(rate, slice(None), steps - 1)


def main() -> None:
    torch.set_num_threads(1)
    points, outer = draw()
    truth = gradient(partial(unrolled, descent=descent_by_formula, rate=0.5, steps=40), *draw())
    print("| Layer | Error of the gradient | Seconds | Peak MiB |\n|---|--:|--:|--:|")
    for tolerance in (1e-3, 1e-6, None):
        ours = partial(implicit, tolerance_grad=tolerance)
        layers = {f"`argmin`, `tolerance_grad={tolerance}`": ours}
        rate, steps = tune(points, outer, truth, error(gradient(ours, points, outer), truth))
        for name, descent in ("autograd", descent_by_autograd), ("formula", descent_by_formula):
            layer = partial(unrolled, descent=descent, rate=rate, steps=steps)
            layers[f"{steps} steps of {rate}, by {name}"] = layer
        for name, layer in layers.items():
            work, seconds = partial(gradient, layer, points, outer), []
            for _ in range(3):
                started, found = time.process_time(), work()
                seconds.append(time.process_time() - started)
            peak = sum(peak_bytes(work)) / 2**20
            print(f"| {name} | {error(found, truth):.0e} | {min(seconds):.2f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
