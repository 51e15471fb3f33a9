"""The size of a chunk."""

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_mmsb import fit
from torch_mmsb.arrays.sizes import sized
from torch_mmsb.fitting.dry_run import MemoryMeter

from ..support import randn

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before convergence")


def largest_chunk(loss, params, data):
    sizes = []
    fit(lambda x: sizes.append(len(x)) or loss(x), params, data, max_iter=1)
    return max(sizes)


def frozen(function, x):
    with torch.no_grad():
        return function(x)


@pytest.mark.parametrize(
    "call", [lambda f, x: f(x), frozen, lambda f, x: checkpoint(f, x, use_reentrant=False)]
)
def test_chunks_follow_the_activations(call):
    """A row is one number, and makes two tensors of 16 KiB, whether or not they are saved."""
    model, w = nn.Sequential(nn.Linear(1, 4096), nn.Tanh()), torch.zeros(1, requires_grad=True)

    def loss(x):
        return (call(model, x).mean(1) - w).square().mean()

    with sized(chunk_bytes=2**20):
        assert 28 <= largest_chunk(loss, [w], torch.randn(320, 1)) <= 32


def test_a_language_model_gets_few_rows_at_once():
    """A row of 64 tokens makes 13 MB of logits."""
    model = nn.Sequential(nn.Embedding(50_000, 2), nn.Linear(2, 50_000))
    sizes = []

    def loss(rows):
        sizes.append(len(rows))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return F.cross_entropy(model(rows).flatten(0, 1), rows.flatten())

    with pytest.raises(KeyboardInterrupt):
        fit(loss, model, torch.randint(50_000, (1600, 64)))
    assert 4 <= sizes[-1] <= max(sizes) <= 16


def test_memory_that_does_not_grow_with_the_rows_is_not_charged():
    w = torch.ones(2**19, requires_grad=True)
    loss = lambda x: (x - w.square().mean()).square().mean()  # noqa: E731
    with sized(chunk_bytes=2**20):
        assert largest_chunk(loss, [w], torch.randn(500)) == 500


def test_steps_on_a_large_network_take_at_most_13_copies_beyond_its_gradient():
    model = nn.Sequential(nn.Linear(1024, 1024), nn.Tanh(), nn.Linear(1024, 1024))
    x, size = torch.randn(256, 1024), 4 * sum(p.numel() for p in model.parameters())
    with MemoryMeter() as meter:
        result = fit(lambda x: F.mse_loss(model(x), x), model, x, max_passes=9, max_iter=18)
    assert result.history["batch_size"][17] < 256
    assert meter.peak < 14 * size


def test_a_loss_that_works_only_on_all_the_rows():
    x, w = randn(30), torch.zeros(1, dtype=torch.float64, requires_grad=True)
    y = 2 * x
    assert fit(lambda x: (w * x - y).square().mean(), [w], x).converged
    assert w.item() == pytest.approx(2)


def test_the_dry_run_compiles_nothing():
    graphs, layer = [], nn.Linear(2, 1)
    model = torch.compile(layer, backend=lambda graph, _: graphs.append(graph) or graph)
    assert fit(lambda x: (model(x) - 1).square().mean(), layer, torch.randn(50, 2)).converged
    assert len(graphs) == 1


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        MemoryError(),
    ],
)
@pytest.mark.parametrize("first_failure", [1, 8, 25])
def test_chunks_are_halved_when_memory_runs_out(error, first_failure):
    x, y = randn(5000, 3), randn(5000)
    w, sizes = torch.zeros(3, dtype=torch.float64, requires_grad=True), []

    def loss(x, y):
        sizes.append(len(x))
        if len(sizes) >= first_failure and len(x) > 400:
            raise error
        return (x @ w - y).square().mean()

    assert fit(loss, [w], (x, y)).converged
    torch.testing.assert_close(w, torch.linalg.lstsq(x, y).solution, rtol=0, atol=1e-6)
    assert sum(size > 400 for size in sizes[first_failure:]) <= 4


def test_if_no_chunk_fits_the_error_names_chunk_size_and_the_fit_is_kept():
    w, points = torch.zeros(2, requires_grad=True), []

    def loss(x):
        if len(points) == 2:
            raise torch.OutOfMemoryError
        return (w - x).pow(4).mean()

    with pytest.raises(torch.OutOfMemoryError, match="chunk_size"):
        fit(loss, [w], torch.rand(9, 2), callback=lambda _: points.append(w.tolist()))
    assert w.tolist() == points[-1]


@pytest.mark.parametrize("option", ["auto", "hessian"])
def test_large_indexed_data_get_a_sparse_hessian_only_on_request(option):
    """It would hold a matrix for each row."""
    truth, (i, j) = torch.randn(100), torch.randint(100, (2, 20_000))
    skills = torch.zeros(100, requires_grad=True)
    data = i, j, truth[i] - truth[j] + torch.randn(20_000)
    result = fit(
        lambda i, j, y: (skills[i] - skills[j] - y).square().mean(),
        [skills],
        data,
        preconditioner=option,
    )
    assert result.converged
    assert ("sparse Hessian" in result.message) == (option == "hessian")
