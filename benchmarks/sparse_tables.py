"""The time of a step of `RiemannianSOAP` on a sparse embedding table, as the table grows."""

import argparse
import time
from statistics import median

import geoopt
import torch
from torch import nn

from torch_mmsb import RiemannianSOAP, constrain

COLUMNS, BATCH_SIZE, STEPS = 64, 256, 200


def seconds_a_step(rows: int, unit_rows: bool) -> float:
    """The median over the steps, without the forward and the backward pass."""
    table, targets = nn.Embedding(rows, COLUMNS, sparse=True), torch.randn(BATCH_SIZE, COLUMNS)
    if unit_rows:
        constrain(table, "weight", geoopt.Sphere())
    optimizer, times = RiemannianSOAP(table.parameters(), total_steps=STEPS), []
    for _ in range(STEPS):
        optimizer.zero_grad()
        (table(torch.randint(rows, (BATCH_SIZE,))) - targets).square().mean().backward()
        started = time.perf_counter()
        optimizer.step()
        times.append(time.perf_counter() - started)
    return median(times)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| Rows | Plain, ms | Unit rows, ms |\n|--:|--:|--:|")
    for rows in (10_000, 1_000_000):
        plain, unit = (1e3 * seconds_a_step(rows, unit_rows) for unit_rows in (False, True))
        print(f"| {rows:,} | {plain:.1f} | {unit:.1f} |", flush=True)


if __name__ == "__main__":
    main()
