"""Our own time on each manifold of 128 × 128 entries, in steps of torch's Adam on that shape."""

import argparse
import time
import warnings
from collections.abc import Callable

import geoopt
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_mmsb import MMSB, RiemannianSOAP, manifolds, minimize, minimize_batch

SIDE, STEPS, CALLS = 128, 200, 30
MANIFOLDS = {
    "Euclidean": geoopt.Euclidean(),
    "Sphere": geoopt.Sphere(),
    "Stiefel": geoopt.Stiefel(),
    "Grassmann": manifolds.Grassmann(),
    "GeneralizedStiefel": manifolds.GeneralizedStiefel(torch.eye(SIDE) + 0.1),
    "SpecialOrthogonal": manifolds.SpecialOrthogonal(),
    "Unitary": manifolds.Unitary(),
    "FixedRank": manifolds.FixedRank(8),
    "SymmetricPositiveDefinite": geoopt.SymmetricPositiveDefinite(),
    "HermitianPositiveDefinite": manifolds.HermitianPositiveDefinite(),
    "BirkhoffPolytope": geoopt.BirkhoffPolytope(),
    "Simplex": manifolds.Simplex(),
    "Box": manifolds.Box(-1, 1),
    "PoincareBall": geoopt.PoincareBall(),
    "Lorentz": geoopt.Lorentz(),
}


def draw(name: str) -> Tensor:
    manifold, shape = MANIFOLDS[name], (SIDE, SIDE // 2 if name == "Grassmann" else SIDE)
    if isinstance(manifold, manifolds.base.Embedded):
        return manifold.random(shape).as_subclass(Tensor)
    values = torch.randn(shape) / SIDE
    return manifold.projx(
        values.mul(SIDE).exp() if "Birk" in name else values + torch.eye(SIDE) / 2
    )


def step_time(make: Callable, x: Tensor, target: Tensor) -> float:
    optimizer, seconds, noise = make([x]), 0.0, 0.01 * torch.randn(8, *x.shape, dtype=x.dtype)
    for step in range(STEPS):
        x.grad = x.detach() - target + noise[step % 8]
        started = time.perf_counter()
        optimizer.step()
        seconds += time.perf_counter() - started
    return seconds / STEPS


def call_time(solve: Callable, x: Tensor, target: Tensor) -> float:
    """The time for a call of a weighted distance, which is included."""
    weights, calls, started = 1 + 99 * torch.rand(x.shape[-2:]), [], time.perf_counter()
    solve(lambda: calls.append(1) or (weights * (x - target).abs().square()).sum((-2, -1)), [x])
    return (time.perf_counter() - started) / len(calls)


def row(name: str) -> list[float]:
    start, target = draw(name), draw(name)

    def new(values: Tensor = start) -> Tensor:
        return geoopt.ManifoldParameter(values.clone(), manifold=MANIFOLDS[name])

    options = {"max_eval": CALLS, "tolerance_grad": 0}
    times = (
        step_time(lambda x: RiemannianSOAP(x, total_steps=STEPS), new(), target),
        call_time(lambda f, x: MMSB(x, max_iter=CALLS, **options).step(f), new(), target),
        call_time(lambda f, x: minimize(f, x, **options), new(), target),
        call_time(
            lambda f, x: minimize_batch(f, x, **options), new(start.expand(2, -1, -1)), target
        ),
    )
    return [seconds / step_time(torch.optim.Adam, new(), target) for seconds in times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MANIFOLDS, default=MANIFOLDS)
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    row("Sphere")  # This pays for imports and compilation.
    print("| Manifold | `RiemannianSOAP` | `MMSB` | `minimize` | A batch of two |")
    print("|---|--:|--:|--:|--:|")
    for name in parser.parse_args().only:
        print(f"| {name} | {' | '.join(f'{ratio:.0f}' for ratio in row(name))} |", flush=True)


if __name__ == "__main__":
    main()
