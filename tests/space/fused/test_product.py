"""The two-pass iteration gives the plain one's iterates, whatever happens to the work put off."""

import functools
import sys
from types import SimpleNamespace

import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mmsb import MMSB, minimize
from torch_mmsb.arrays.sizes import sized
from torch_mmsb.space import fused
from torch_mmsb.space.fused import product

from ...support import on, randn


class Fit:
    """Unit rows and a plain vector, which are views of one tensor with a gap after each."""

    def __init__(self, rows=5, n=6, plain=7, dtype=torch.float64):
        torch.manual_seed(0)
        self.memory = randn(rows * n + plain + 8).to(dtype)
        x = self.memory[: rows * n].view(rows, n)
        x /= x.norm(dim=-1, keepdim=True)
        self.parameters = [
            geoopt.ManifoldParameter(x, geoopt.Sphere()),
            torch.nn.Parameter(self.memory[rows * n + 4 : -4]),
        ]
        self.target = 0.5 * randn(rows * n + plain).to(dtype)

    def loss(self):
        return (torch.cat([p.flatten() for p in self.parameters]) - self.target).cosh().sum()


def outcome(fit, iterations):
    optimizer = MMSB(fit.parameters, max_iter=iterations)
    optimizer.step(fit.loss)
    return snapshot(fit, optimizer)


def snapshot(fit, optimizer):
    keys = ("previous_step", "gradient_change")
    return [fit.memory, *(optimizer.state[p][key] for p in fit.parameters for key in keys)]


def assert_equal(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0)


@given(
    st.sampled_from([1, 2, 5, 100]),
    st.integers(2, 13) | st.just(600),
    st.sampled_from([1, 2, 4, 7, 259, 1100]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_rows_of_any_length_agree_with_plain_torch_and_spare_their_neighbours(
    rows, n, plain, dtype
):
    fit = Fit(rows, n, plain, dtype)
    found = outcome(fit, 2)
    assert fit.memory.data_ptr() == fit.parameters[0].data_ptr()
    with sized(compiled=False, numpy_entries=0):
        expected = outcome(Fit(rows, n, plain, dtype), 2)
    torch.testing.assert_close(found, expected, rtol=0, atol=1000 * torch.finfo(dtype).eps)


def test_the_count_of_threads_changes_no_bit(monkeypatch, resize):
    resize(slab=8)
    one = outcome(Fit(rows=12), 5)
    counts, pool = [], product.ThreadPoolExecutor
    monkeypatch.setattr(product, "ThreadPoolExecutor", lambda n: counts.append(n) or pool(n))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_equal(outcome(Fit(rows=12), 5), one)
    assert set(counts) == {3}


def test_a_large_plain_parameter_can_be_offloaded_after_a_step():
    rows, weight = on(geoopt.Sphere(), randn(4, 6)), randn(5000).requires_grad_()
    MMSB([rows, weight], max_iter=2).step(lambda: rows.sum() + weight.cosh().sum())
    assert weight.untyped_storage().resizable()
    assert weight.grad.untyped_storage().resizable()


def test_a_callback_may_overwrite_the_gradients():
    fit, reference = Fit(), Fit()

    def callback(_):
        for parameter in fit.parameters:
            parameter.grad.fill_(torch.nan)

    assert minimize(fit.loss, fit.parameters, callback=callback).converged
    minimize(reference.loss, reference.parameters)
    assert_equal(fit.memory, reference.memory)


@pytest.mark.parametrize("fatal", range(1, 11))
def test_an_interrupt_between_two_parts_keeps_the_accepted_point_and_its_pair(fatal, monkeypatch):
    fit, calls, advance = Fit(), iter(range(1, 1000)), product._FlatPart.advance

    def interrupted(*arguments):
        advance(*arguments)
        if next(calls) == fatal:
            raise KeyboardInterrupt

    optimizer = MMSB(fit.parameters)
    with monkeypatch.context() as patch:
        patch.setattr(product._FlatPart, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(fit.loss)
    assert_equal(snapshot(fit, optimizer), outcome(Fit(), optimizer.result.iterations))


def test_a_gradient_may_be_a_view_of_another_parameter():
    def run(share):
        torch.manual_seed(0)
        a, b, c = (on(geoopt.Sphere(), randn(4, 6)) for _ in range(3))
        target = randn(4, 6)

        @torch.no_grad()
        def closure():
            a.grad, b.grad, c.grad = share(b.detach()), a + c + target, share(b.detach())
            return (b * (a + c + target)).sum()

        MMSB([a, b, c], max_iter=6).step(closure)
        return a, b, c

    assert_equal(run(lambda view: view), run(torch.clone))


def test_a_closure_that_reshapes_a_gradient_gets_an_error():
    x = on(geoopt.Sphere(), randn(4, 6))
    calls = iter(range(1000))

    def closure():
        x.grad = torch.ones_like(x)
        if next(calls) == 1:
            x.grad.data = x.grad.data[:2]
        return 1.0

    with pytest.raises(RuntimeError, match="shape of its parameter"):
        MMSB([x]).step(closure)


@pytest.mark.parametrize("n", [8, 13])
def test_refused_trials_leave_no_trace(n, dtype, resize):
    def run():
        fit = Fit(n=n, dtype=dtype)
        optimizer = MMSB(fit.parameters, lr=10, c2=0.01, max_iter=4)
        optimizer.step(fit.loss)
        assert optimizer.result.evaluations > 8  # Some trials were refused.
        return snapshot(fit, optimizer)

    found = run()
    resize(compiled=False)
    torch.testing.assert_close(found, run(), rtol=0, atol=1000 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("stage", ["import", "compilation"])
@pytest.mark.parametrize("error", [ImportError, OSError, RuntimeError])
def test_a_broken_numba_leaves_plain_torch_with_one_warning(stage, error, monkeypatch):
    def fail(*_):
        raise error("broken")

    expected = outcome(Fit(), 3)
    monkeypatch.setattr(fused, "load_compiler", functools.cache(fused.load_compiler.__wrapped__))
    if stage == "import":
        monkeypatch.delattr(fused, "loops")
        monkeypatch.delitem(sys.modules, f"{fused.__name__}.loops")
        monkeypatch.setattr(sys, "meta_path", [SimpleNamespace(find_spec=fail)])
    else:
        monkeypatch.setattr(fused.loops, "compile_loops", fail)
    with pytest.warns(UserWarning, match="Numba failed.*broken") as caught:
        found = [outcome(Fit(), 3) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(found, [expected] * 2)
