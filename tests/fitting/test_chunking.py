"""A loss that is no mean over rows is denied success with a warning, and no other is."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn

from torch_mmsb import Status, fit, minimize

WEIGHTS = torch.tensor([1.0, 9.0])


def sorted_classes(rows):
    y = (torch.arange(rows) >= 0.9 * rows).long()
    return torch.randn(rows, 3) + 0.7 * y[:, None], y


def warnings_of_chunks(loss, model, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(loss, model.parameters(), data, **{"max_iter": 8} | options)
    messages = [str(one.message) for one in caught]
    return sum("chunk_size" in message and "(mean, weight)" in message for message in messages)


COUPLED = {
    "class weights": lambda z, y: F.cross_entropy(z, y, weight=WEIGHTS),
    "ignored labels": lambda z, y: F.cross_entropy(z, y, ignore_index=1) + z.square().mean(),
    "sum": lambda z, y: F.cross_entropy(z, y, reduction="sum"),
    "random sum": lambda z, y: F.cross_entropy(z + torch.randn_like(z), y, reduction="sum"),
    "root": lambda z, y: F.mse_loss(z[:, 0], y.float()).sqrt(),
    "contrastive": lambda z, y: F.cross_entropy(z @ z.T, torch.arange(len(z))),
}
MEANS = {
    "plain": F.cross_entropy,
    "penalty": lambda z, y: F.cross_entropy(z, y) + 1e3,
    "random": lambda z, y: F.cross_entropy(F.dropout(z), y),
    "exact fit": lambda z, y: (1e3 * z).square().mean(),
    "weighted": lambda z, y: (F.cross_entropy(z, y, weight=WEIGHTS), WEIGHTS[y].sum()),
}


@pytest.mark.parametrize("layer", [nn.Identity, nn.Dropout, lambda: nn.BatchNorm1d(3)])
@pytest.mark.parametrize("name", COUPLED | MEANS)
def test_it_warns_once_if_chunks_matter(name, layer):
    model, criterion = nn.Sequential(layer(), nn.Linear(3, 2)), (COUPLED | MEANS)[name]
    data = sorted_classes(600)
    found = warnings_of_chunks(lambda x, y: criterion(model(x), y), model, data, chunk_size=200)
    assert found == (name in COUPLED)
    assert model[0].training


def test_one_chunk_is_exact_whatever_the_loss():
    model = nn.Linear(3, 2)
    loss = lambda x, y: COUPLED["class weights"](model(x), y)  # noqa: E731
    assert not warnings_of_chunks(loss, model, sorted_classes(600))


def test_half_precision_is_rounding():
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))
    with torch.autocast("cpu"):
        loss = lambda x, y: (model(x) - 1).square().mean()  # noqa: E731
        assert not warnings_of_chunks(loss, model, sorted_classes(600), chunk_size=200)


def test_class_weights_on_a_sorted_memory_map(tmp_path):
    (x, y), model = sorted_classes(20_000), nn.Linear(3, 2)
    np.save(tmp_path / "x.npy", x.numpy())
    data = np.load(tmp_path / "x.npy", mmap_mode="r"), y
    with pytest.warns(UserWarning, match="chunk_size"):
        result = fit(lambda x, y: F.cross_entropy(model(x), y, weight=WEIGHTS), model, data)
    truth = F.cross_entropy(model(x), y, weight=WEIGHTS).item()
    whole = minimize(lambda: F.cross_entropy(model(x), y, weight=WEIGHTS), model)
    assert truth == pytest.approx(whole.loss, rel=1e-4)
    assert result.loss == pytest.approx(truth, rel=1e-3)


def test_a_coupled_loss_is_not_called_converged_unless_it_is_one_chunk():
    x, w = torch.randn(6000, 2), torch.zeros(2, requires_grad=True)
    times = -torch.rand(6000).log() / (x[:, 0] - x[:, 1]).exp()

    def cox(x, times):
        scores = (x @ w)[times.argsort(descending=True)]
        return (scores.logcumsumexp(0) - scores).mean()

    with pytest.warns(UserWarning, match="chunk_size"):
        assert fit(cox, [w], (x, times)).status is Status.UNCERTAIN
    result = fit(cox, [w], (x, times), chunk_size=6000)
    assert result.converged
    assert result.loss == pytest.approx(cox(x, times).item(), rel=1e-5)
