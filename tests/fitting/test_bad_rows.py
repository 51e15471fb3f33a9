import math

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import Subset

from torch_mmsb import Status, fit


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("value", [math.nan, 0.0], ids=["loss", "gradient"])
def test_a_row_is_found_under_activation_checkpointing(reentrant, value):
    first, second = nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False)
    x = torch.randn(300, 2)
    x[123] = value

    def loss(x):
        return checkpoint(second, first(x), use_reentrant=reentrant).square().sum(1).sqrt().mean()

    with pytest.warns(UserWarning, match="Row 123 of the data"):
        fit(loss, [first.weight, second.weight], x, chunk_size=70)


def test_a_subset_names_the_row_of_its_data_set():
    x, w = torch.ones(100), torch.zeros(1, requires_grad=True)
    x[77] = math.nan
    with pytest.warns(UserWarning, match="Row 77 of the data"):
        fit(lambda x: (x - w).square().mean(), [w], Subset(x, range(50, 100)))


class FewLabels:
    def __init__(self):
        self.x, self.y, self.model = torch.randn(400, 2), torch.full((400,), -100), nn.Linear(2, 2)
        self.y[[3, 150, 151]] = 1

    def fit(self, weighted=False, chunk_size=40):
        def loss(x, y):
            mean = F.cross_entropy(self.model(x), y)
            return (mean, (y >= 0).sum()) if weighted else mean

        return fit(loss, self.model, (self.x, self.y), chunk_size=chunk_size)


def test_a_chunk_with_no_labels_is_no_bad_row():
    with pytest.warns(UserWarning, match=r"no labels.*\(mean, weight\)"):
        result = FewLabels().fit()
    assert result.status is Status.NON_FINITE
    assert "Row" not in result.message


@pytest.mark.parametrize(("weighted", "chunk_size"), [(True, 40), (True, 400), (False, 400)])
def test_a_bad_row_is_found_among_rows_with_no_labels(weighted, chunk_size):
    task = FewLabels()
    task.x[150] = math.nan
    with pytest.warns(UserWarning, match="Row 150 of the data"):
        task.fit(weighted, chunk_size)
