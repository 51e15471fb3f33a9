"""`minimize_batch` against a loop over `minimize`, on eigenproblems of size 20 and unlike scale."""

import time

import geoopt
import torch
from threadpoolctl import threadpool_limits

from torch_mmsb import minimize, minimize_batch

from .harness.meter import peak_bytes

LOOPED = 1000  # The loop's time for more problems is extrapolated from so many.


def eigenproblems(count: int, seed: int = 0, dtype: torch.dtype = torch.float64):
    torch.manual_seed(seed)
    a = torch.randn(count, 20, 20, dtype=dtype) * torch.logspace(-2, 2, count)[:, None, None]
    return a + a.mT, geoopt.Sphere().random(count, 20, dtype=dtype)


def batched(a, start, **options):
    x = geoopt.ManifoldParameter(start.clone(), geoopt.Sphere())
    return minimize_batch(
        lambda: (x[:, None] @ a * x[:, None]).sum((1, 2)), [x], progress=False, **options
    )


def looped(a, start, **options):
    points = [geoopt.ManifoldParameter(row.clone(), geoopt.Sphere()) for row in start]
    problems = zip(a, points, strict=True)
    return [minimize(lambda m=m, x=x: x @ m @ x, [x], **options) for m, x in problems]


def timed(solve, problems):
    started = time.perf_counter()
    return solve(*problems), time.perf_counter() - started


def main() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    looped(*eigenproblems(2))  # Pays for lazy imports.
    print("| Problems | Calls | Mean iterations | Seconds | Speed-up over the loop | Peak MiB |")
    print("|--:|--:|--:|--:|--:|--:|")
    for count in (1000, 10_000, 100_000):
        problems = eigenproblems(count)
        runs, loop = timed(looped, eigenproblems(LOOPED))
        result, seconds = min((timed(batched, problems) for _ in range(3)), key=lambda r: r[1])
        assert result.converged.all()
        peak = sum(peak_bytes(lambda problems=problems: batched(*problems)))
        print(
            f"| {count:,} | {result.evaluations} | {result.iterations.double().mean():.0f} "
            f"| {seconds:.2f} | {loop * count / LOOPED / seconds:.0f}× | {peak / 2**20:.0f} |",
            flush=True,
        )
    print(f"\nSeparate runs take {sum(r.iterations for r in runs) / LOOPED:.0f} iterations.")


if __name__ == "__main__":
    main()
