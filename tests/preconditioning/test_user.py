import copy
import pickle

import geoopt
import pytest
import torch

from torch_mmsb import MMSB, minimize

from ..support import Model, on, randn, solve


def test_the_inverse_hessian_solves_a_quadratic_at_once(method):
    scales, x = torch.logspace(-4, 4, 30).double(), randn(30).requires_grad_()
    result = solve(
        method, lambda: (scales * (x - 1) ** 2).sum(), [x], preconditioner=lambda v: [v[0] / scales]
    )
    assert result.iterations <= 3
    assert (x - 1).abs().max() < 1e-8


def test_an_eigenvector_with_a_shifted_inverse(method):
    diagonal, x = torch.logspace(0, 6, 200).double(), on(geoopt.Sphere(), randn(200))
    options = {"method": method, "preconditioner": lambda v: [v[0] / diagonal]}
    result = minimize(lambda: (diagonal * x * x).sum(), [x], **options)
    assert result.loss == pytest.approx(1)
    assert result.evaluations < 200


def test_a_multiple_of_the_identity_changes_nothing():
    model, reference = Model(), Model()
    solve(MMSB, reference.loss, reference.parameters(), max_iter=8)
    solve(
        MMSB,
        model.loss,
        model.parameters(),
        max_iter=8,
        preconditioner=lambda v: [7 * t for t in v],
    )
    torch.testing.assert_close(model.values(), reference.values(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (lambda v: v[:2], "list of 3 tensors.*returned 2"),
        (lambda v: v[0], "returned a Tensor"),
        (lambda v: [t.flatten() for t in v], r"wrong shape, \(18,\), for Parameter 'frame'"),
        (lambda v: [v[0], v[1] / 0, v[2]], "NaN.*'bias'"),
        (lambda v: [-t for t in v], "not positive definite"),
        (lambda v: [0 * t for t in v], "not positive definite"),
    ],
)
def test_a_bad_function_is_named_and_loses_nothing(method, faulty, words):
    model, reference = Model(), Model()
    solve(method, reference.loss, reference.parameters(), max_iter=6, preconditioner=list)
    optimizer = method(model.named_parameters(), max_iter=3, preconditioner=list)
    optimizer.step(model.loss)
    optimizer.param_groups[0]["preconditioner"] = faulty
    with pytest.raises(ValueError, match=words):
        optimizer.step(model.loss)
    optimizer.param_groups[0]["preconditioner"] = list
    optimizer.step(model.loss)
    torch.testing.assert_close(model.values(), reference.values())


def test_a_function_is_no_part_of_a_checkpoint(method):
    model = Model()
    optimizer = method(model.parameters(), preconditioner=lambda v: v)
    optimizer.step(model.loss)
    state = copy.deepcopy(optimizer.state_dict())
    assert state["param_groups"][0]["preconditioner"] is None
    optimizer.load_state_dict(state)
    assert callable(optimizer.param_groups[0]["preconditioner"])
    assert pickle.loads(pickle.dumps(optimizer)).result == optimizer.result
