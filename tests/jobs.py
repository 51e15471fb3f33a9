"""Runs scenarios on gloo processes over loopback. They share one job, whose start is costly."""

import os
import sys
import traceback
import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist


def _port_old_torch_to_the_cpu():
    """In torch 2.6, `fully_shard` and complex DTensors need a GPU. These patches lift that."""
    from torch.distributed import _functional_collectives as collectives

    torch.cpu.Stream.record_event = lambda self: torch.cpu.Event()
    torch.cpu.Stream.wait_event = lambda self, event: None
    split, gather = torch.split_with_sizes_copy, collectives.all_gather_tensor

    def split_unseen_by_autograd(*arguments, out, **options):
        split(*arguments, out=[tensor.data for tensor in out], **options)

    def gather_as_real(tensor, *arguments, **options):
        if not tensor.is_complex():
            return gather(tensor, *arguments, **options)
        parts = (
            gather(part.contiguous(), *arguments, **options) for part in (tensor.real, tensor.imag)
        )
        return torch.complex(*parts)

    torch.split_with_sizes_copy = split_unseen_by_autograd
    collectives.all_gather_tensor = gather_as_real


def _work(rank, ranks, scenarios, folder):
    if torch.__version__ < "2.7":
        _port_old_torch_to_the_cpu()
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
    os._exit(0)  # On a busy machine, gloo's threads can abort the interpreter as it shuts down.


def on_ranks(scenarios):
    """The fixture `folder` and the test of a module, given its scenarios by their count of ranks.

    Each scenario gets its rank, and works in the folder.
    """

    @pytest.fixture(scope="module")
    def folder(tmp_path_factory):
        folder = tmp_path_factory.mktemp("ranks")
        for ranks, own in scenarios.items():
            (folder / "store").unlink(missing_ok=True)
            torch.multiprocessing.spawn(_work, (ranks, own, folder), nprocs=ranks)
        return folder

    cases = [(ranks, each.__name__) for ranks, own in scenarios.items() for each in own]

    @pytest.mark.parametrize(("ranks", "scenario"), cases)
    def test_on_ranks(folder, ranks, scenario):
        for rank in range(ranks):
            outcome = (folder / f"{scenario}.{rank}").read_text()
            assert outcome == "passed", outcome

    return folder, test_on_ranks


def assert_same_on_all_ranks(value):
    gathered = [None] * dist.get_world_size()
    dist.all_gather_object(gathered, value)
    assert all(other == gathered[0] for other in gathered)
