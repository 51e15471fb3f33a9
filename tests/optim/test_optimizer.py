"""The behaviour of `step` in ordinary training scripts."""

import inspect

import geoopt
import numpy as np
import pytest
import torch
from torch import nn

import torch_mmsb
from torch_mmsb import MMSB, Status

from ..support import Model, bowl, on, randn, solve


def test_public_names():
    assert set(torch_mmsb.__all__) == {
        *("MMSB", "RiemannianCG", "RiemannianLBFGS", "RiemannianSOAP", "Result", "Status"),
        *("minimize", "constrain", "check_gradient"),
        *("argmin", "inverse_hessian"),
        *("fit", "minimize_batch", "BatchResult", "manifolds", "__version__"),
    }
    assert torch_mmsb.__version__ == "0.4.0"


def test_only_params_and_lr_are_positional(method):
    arguments = inspect.signature(method).parameters.values()
    assert [a.name for a in arguments if a.kind is not a.KEYWORD_ONLY] == ["params", "lr"]


def test_step_returns_the_first_loss_and_reports_the_last(method):
    model, calls = Model(), []
    optimizer = method(model.parameters())
    assert optimizer.result is None
    first = model.loss()
    assert optimizer.step(lambda: calls.append(1) or model.loss()) == first
    optimizer.step(lambda: calls.append(1) or model.loss())
    result = optimizer.result
    assert (result.status, result.iterations) == (Status.BUDGET_USED, 40)
    assert (result.loss, result.evaluations) == (model.loss().item(), len(calls))
    assert "max_iter" in result.message
    gradients = torch.autograd.grad(model.loss(), list(model.parameters()))
    assert all(map(torch.equal, gradients, (p.grad for p in model.parameters())))


def test_splitting_a_run_into_steps_changes_nothing(method, dtype):
    whole, split = Model(dtype=dtype), Model(dtype=dtype)
    solve(method, whole.loss, whole.parameters(), max_iter=24)
    optimizer = method(split.parameters(), max_iter=1)
    for _ in range(24):
        optimizer.step(split.loss)
    assert torch.equal(whole.values(), split.values())


@pytest.mark.parametrize("max_eval", [2, 3, 7])
def test_max_eval_is_a_hard_limit_and_the_run_still_converges(method, max_eval):
    x, used = (1e3 * randn(5)).requires_grad_(), 0
    optimizer = method([x], max_eval=max_eval)
    for _ in range(300):
        assert optimizer.step(lambda: bowl(x)) >= bowl(x)
        assert optimizer.result.evaluations - used <= max_eval
        assert x.grad is None or torch.equal(x.grad, torch.autograd.grad(bowl(x), x)[0])
        used = optimizer.result.evaluations
    assert optimizer.result.status is Status.CONVERGED


def test_lr_is_the_length_of_the_first_trial(method):
    x, seen = randn(5).requires_grad_(), []
    solve(method, lambda: seen.append(x.detach().clone()) or bowl(x), [x], lr=0.125)
    assert (seen[1] - seen[0]).norm().item() == pytest.approx(0.125)


def test_schedulers_attach_and_lr_zero_moves_nothing(method):
    model = Model()
    optimizer = method(model.parameters(), max_iter=2)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: np.float64(epoch % 2))
    for epoch in range(4):
        before = model.values()
        optimizer.step(model.loss)
        scheduler.step()
        assert torch.equal(model.values(), before) == (epoch % 2 == 0)


def test_hooks_fire_once(method):
    model, fired = Model(), []
    optimizer = method(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: fired.append("pre"))
    optimizer.register_step_post_hook(lambda *_: fired.append("post"))
    optimizer.step(model.loss)
    assert fired == ["pre", "post"]


def test_groups_are_one_problem(method):
    whole, grouped = Model(), Model()
    solve(method, whole.loss, whole.parameters(), max_iter=8)
    solve(method, grouped.loss, [{"params": p} for p in grouped.parameters()], max_iter=8)
    assert torch.equal(whole.values(), grouped.values())


def test_add_param_group_in_mid_run(method):
    x, y = randn(4).requires_grad_(), randn(3).requires_grad_()
    optimizer = method([x])
    optimizer.step(lambda: bowl(x) + bowl(y))
    optimizer.param_groups[0].update(lr=0.5, max_iter=200)
    optimizer.add_param_group({"params": [y]})
    optimizer.step(lambda: bowl(x) + bowl(y))
    assert bowl(x) + bowl(y) < 1e-10


def test_a_new_batch_at_every_step(method):
    reference, model = Model(), Model()
    best = solve(method, reference.loss, reference.parameters(), max_iter=300).loss
    optimizer, start = method(model.parameters(), max_iter=2), model.loss()
    for _ in range(80):
        batch = torch.randperm(40)[:30]
        assert optimizer.step(lambda batch=batch: model.loss(batch)) > model.loss(batch)
    assert model.loss() - best < 0.03 * (start - best)


def test_a_new_problem_after_the_precision_limit(method):
    x, a = on(geoopt.Sphere(), torch.randn(50)), 10 * torch.randn(50, 50)
    optimizer = method([x], max_iter=1000)
    for matrix in (a, -a):
        optimizer.step(lambda matrix=matrix: x @ matrix @ x)
        assert optimizer.result.status is Status.PRECISION_LIMIT
        least = torch.linalg.eigvalsh(matrix + matrix.T)[0] / 2
        assert optimizer.result.loss == pytest.approx(least.item(), rel=1e-5)


def test_the_user_changes_weights_and_freezes_some(method):
    model = Model()
    optimizer = method(model.parameters(), max_iter=5)
    for turn in range(9):
        if turn % 2:
            model.load_state_dict(Model(seed=turn).state_dict())
        if turn == 4:
            model.rows.data = -model.rows.data
        frozen = list(model.parameters())[turn % 3].requires_grad_(False)
        before = frozen.clone()
        assert optimizer.step(model.loss) > model.loss()
        assert torch.equal(frozen, before)
        assert model.violation() < 1e-14
        frozen.requires_grad_(True)


def test_a_parameter_that_the_loss_only_uses_later(method):
    x, y = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (-3.0, 0.0))

    def loss():
        return (x - 2) ** 2 - (x**2 * y / (1 + x**2) - y**2 if x > 0 else 0)

    assert solve(method, loss, [x, y]).converged
    assert y.item() == pytest.approx((x**2 / (1 + x**2)).item() / 2, abs=1e-5)


def test_the_model_changes_dtype_in_mid_run():
    layer, inputs = nn.Linear(3, 1), randn(10, 3)
    optimizer = MMSB(layer.parameters(), max_iter=500, tolerance_grad=1e-12)
    for dtype in (torch.float32, torch.float64):
        layer.to(dtype)
        optimizer.step(
            lambda d=dtype: (layer(inputs.to(d)) - inputs[:, :1].to(d).sin()).square().sum()
        )
    assert optimizer.result.status is Status.CONVERGED


def test_clearing_the_state_starts_a_new_run(method):
    model = Model()
    optimizer = method(model.parameters(), max_iter=3)
    optimizer.step(model.loss)
    optimizer.state.clear()
    optimizer.step(model.loss)
    assert optimizer.result.iterations == 3


def test_a_graph_from_before_the_step_is_known_to_be_stale():
    model = Model()
    stale = model.loss()
    solve(MMSB, model.loss, model.parameters(), max_iter=1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
