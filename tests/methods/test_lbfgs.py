import numpy as np
import pytest
import torch

from torch_mmsb import RiemannianLBFGS, Status

from ..support import Model, randn, rosenbrock, solve
from .trace import assert_parallel, trace


@pytest.mark.parametrize("history_size", [1, 3, 20])
def test_direction_is_that_of_dense_bfgs_updates(history_size):
    x = randn(6).requires_grad_()
    points, gradients, _ = trace(RiemannianLBFGS, rosenbrock, x, 9, history_size=history_size)
    pairs = list(zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True))
    for k in range(1, 9):
        s, y = pairs[k - 1]
        inverse = (s @ y) / (y @ y) * np.eye(6)
        for s, y in pairs[:k][-history_size:]:
            left = np.eye(6) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        assert_parallel(pairs[k][0], -inverse @ gradients[k])


@pytest.mark.parametrize("start", [[-3000.0, 4000.0], [2000.0, 5000.0, 3000.0, 1000.0] * 3])
def test_chained_rosenbrock_from_far_away(start):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    result = solve(RiemannianLBFGS, lambda: rosenbrock(x), [x])
    assert result.status is Status.CONVERGED
    # From four entries on it has a second local minimum, and rounding decides which one is found.
    gradient = torch.autograd.functional.jacobian(rosenbrock, x)
    hessian = torch.autograd.functional.hessian(rosenbrock, x)
    assert torch.linalg.eigvalsh(hessian)[0] > 0
    assert torch.linalg.solve(hessian, gradient).abs().max() < 1e-5


def test_history_size_can_change_between_steps():
    model = Model()
    optimizer = RiemannianLBFGS(model.parameters(), max_iter=7)
    for size in (10, 2, 5):
        optimizer.param_groups[0]["history_size"] = size
        assert optimizer.step(model.loss) > model.loss()
        assert optimizer.state[model.bias]["previous_step"].shape == (size, 3)
