"""The optimizer's peak memory on a rank, and its collectives, for a model under fully_shard."""

import argparse
import gc
import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard

from torch_mmsb import MMSB
from torch_mmsb.distributed.shards import local, stack_like

from .harness.meter import peak_bytes
from .harness.traffic import Traffic


class Layout(NamedTuple):
    manifold: geoopt.Manifold
    tensors: int
    width: int  # Or 0 for vectors.
    preconditioner: str | None = None


LAYOUTS = {
    "Plain, 20 tensors": Layout(geoopt.Euclidean(), 20, 1000),
    "Plain, 200 tensors": Layout(geoopt.Euclidean(), 200, 1000),
    "Unit rows, 20 tensors": Layout(geoopt.Sphere(), 20, 1000),
    "Unit rows, 200 tensors": Layout(geoopt.Sphere(), 200, 1000),
    "20 tall frames of 32 columns": Layout(geoopt.Stiefel(), 20, 32),
    "20 unit vectors, gathered": Layout(geoopt.Sphere(), 20, 0),
    "Plain, 20 tensors, learned": Layout(geoopt.Euclidean(), 20, 1000, preconditioner="learned"),
}
ITERATIONS = 3


class Figures(NamedTuple):
    peak: int  # Bytes of tensors, beyond the parameters and their gradients.
    collectives: int  # The most from one call to the next, which is an iteration's.
    entries: int  # Of those collectives together.


def measure(layout: Layout, size: int) -> Figures:
    """½Σwx², by a closure that makes the gradient and no other tensor of that size."""
    torch.manual_seed(0)
    ranks, entries = dist.get_world_size(), size // layout.tensors
    shape = (entries // layout.width, layout.width) if layout.width else (entries,)
    model = nn.ParameterList(
        geoopt.ManifoldParameter(layout.manifold.projx(torch.randn(shape)), layout.manifold)
        for _ in range(layout.tensors)
    )
    holder = nn.Module()
    holder.model = model
    if ranks > 1:
        fully_shard(holder, mesh=dist.init_device_mesh("cpu", (ranks,)))
    weights = 1 + 1000 * torch.rand_like(local(model[0]))
    traffic, counts = Traffic(), []

    def closure() -> float:
        counts.append((traffic.sizes.total(), sum(traffic.sizes.elements())))
        traffic.sizes.clear()
        loss = 0.0
        for x in model:
            x.grad = stack_like(x, weights * local(x))
            loss += float(local(x).view(-1) @ local(x.grad).view(-1)) / 2
        return ranks * loss

    def run() -> None:
        options = {"max_iter": ITERATIONS, "preconditioner": layout.preconditioner}
        with traffic:
            MMSB(model.parameters(), distributed=ranks > 1, **options).step(closure)

    gc.collect()  # The tensors of the last layout must not be freed under the gauge.
    peak = peak_bytes(run)[0] - sum(local(x).nbytes for x in model)
    return Figures(peak, *max(counts[2:]))  # The first two hold those of the start.


def work(rank: int, ranks: int, size: int, folder: Path) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(minutes=5), world_size=ranks, rank=rank)
    figures = {name: tuple(measure(layout, size)) for name, layout in LAYOUTS.items()}
    torch.save(figures, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def worst_rank(ranks: int, size: int) -> dict[str, Figures]:
    with tempfile.TemporaryDirectory() as name:
        torch.multiprocessing.spawn(work, (ranks, size, Path(name)), nprocs=ranks)
        found = [torch.load(Path(name) / f"{rank}.pt") for rank in range(ranks)]
    return {name: Figures(*max(own[name] for own in found)) for name in LAYOUTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=2e7)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4])
    arguments = parser.parse_args()
    results = {ranks: worst_rank(ranks, int(arguments.size)) for ranks in (1, *arguments.ranks)}
    print(
        "| Parameters | Ranks | Peak MB | Over 1/R of one process | Collectives | Their entries |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name in LAYOUTS:
        for ranks, figures in results.items():
            peak, collectives, entries = figures[name]
            print(
                f"| {name if ranks == 1 else ''} | {ranks} | {peak / 1e6:.0f} "
                f"| {peak * ranks / results[1][name].peak:.2f} | {collectives} | {entries:,} |"
            )


if __name__ == "__main__":
    main()
