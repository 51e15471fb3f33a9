"""The iterates of a run, seen from outside."""

import numpy as np
import torch


def trace(method, loss, x, iterations, **options):
    """Points, Euclidean gradients and losses, from the start on."""
    optimizer = method([x], max_iter=1, **options)
    rows = []
    for _ in range(iterations + 1):
        value = loss(x)
        rows.append(
            (x.detach().numpy().copy(), torch.autograd.grad(value, x)[0].numpy(), value.item())
        )
        optimizer.step(lambda: loss(x))
    return tuple(map(np.array, zip(*rows, strict=True)))


def assert_parallel(a, b):
    np.testing.assert_allclose(a / np.linalg.norm(a), b / np.linalg.norm(b), atol=1e-8)
