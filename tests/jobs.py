"""Runs scenarios on gloo processes over loopback. They share one job, whose start is costly."""

import os
import sys
import traceback
import warnings
from datetime import timedelta

import torch
import torch.distributed as dist


def _work(rank, ranks, scenarios, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.chdir(folder)
    torch.set_num_threads(1)
    warnings.filterwarnings("error", module="tests")
    dist.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=60), world_size=ranks, rank=rank
    )
    for scenario in scenarios:
        torch.manual_seed(0)
        try:
            scenario(rank)
            outcome = "passed"
        except BaseException:
            outcome = traceback.format_exc()
        (folder / f"{scenario.__name__}.{rank}").write_text(outcome)
    dist.barrier()
    dist.destroy_process_group()


def run(scenarios, ranks, folder):
    """Each scenario gets its rank, and works in `folder`."""
    (folder / "store").unlink(missing_ok=True)
    torch.multiprocessing.spawn(_work, (ranks, scenarios, folder), nprocs=ranks)
    return folder


def assert_passed(scenario, ranks, folder):
    for rank in range(ranks):
        outcome = (folder / f"{scenario.__name__}.{rank}").read_text()
        assert outcome == "passed", outcome


def assert_same_on_all_ranks(value):
    gathered = [None] * dist.get_world_size()
    dist.all_gather_object(gathered, value)
    assert all(other == gathered[0] for other in gathered)
