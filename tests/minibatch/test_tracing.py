"""Which losses count as networks."""

import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_mmsb.minibatch.tracing import Depth, Tracer

X, Y = torch.ones(4, 3), torch.zeros(4, dtype=torch.int64)
FIRST, SECOND, FROZEN = nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 3).requires_grad_(False)
TABLE, RECURRENT = nn.Embedding(2, 3), nn.LSTM(3, 3)
W = torch.zeros(3, requires_grad=True)
PARAMETERS = [W, *nn.ModuleList([FIRST, SECOND, TABLE, RECURRENT]).parameters()]

NETWORKS = {
    "two layers": lambda: SECOND(FIRST(X).tanh()),
    "in place": lambda: SECOND(FIRST(X).relu_()),
    "one output": lambda: FIRST(X).sin() @ W,
    "frozen on top": lambda: FROZEN(F.gelu(FIRST(X))),
    "a prompt": lambda: FROZEN(FROZEN(X + W).tanh()),
    "embeddings": lambda: FIRST(TABLE(Y).tanh()),
    "recurrent": lambda: RECURRENT(X[None])[0],
    "checkpointed": lambda: checkpoint(SECOND, FIRST(X).relu(), use_reentrant=True),
}
OTHERS = {
    "least squares": lambda: (X @ W - Y) @ (X @ W - Y),
    "softmax": lambda: F.cross_entropy(FIRST(X), Y) + FIRST.weight.norm(),
    "weighted rows": lambda: X[:, 0] @ F.softplus(X @ W),
    "side by side": lambda: F.cross_entropy(FIRST(X) + SECOND(X), Y),
    "frozen below": lambda: FIRST(FROZEN(FROZEN(X).tanh()).tanh()).exp(),
    "positive weights": lambda: (X @ W.exp()).square(),
    "a basis": lambda: (X @ (FROZEN.weight @ W + 1)).square(),
    "principal components": lambda: (FIRST(X) @ FIRST.weight - X).square(),
    "factorization": lambda: (TABLE(Y) * TABLE(1 - Y)).sum(1).square(),
}


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", NETWORKS | OTHERS)
def test_a_network_has_a_layer_after_an_activation(name, autocast):
    if autocast and name == "recurrent":
        pytest.skip("Not every CPU has this layer in bfloat16.")
    with torch.autocast("cpu", enabled=autocast), Tracer(PARAMETERS) as tracer:
        (NETWORKS | OTHERS)[name]()
    assert (tracer.depth is Depth.NETWORK) == (name in NETWORKS)
