import copy
import math

import geoopt
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mmsb import RiemannianSOAP, constrain

from ..device import AWAY, Device, send
from ..support import assert_identical, on, randn
from .support import Network, give, train


def test_the_direction_is_adams_in_the_eigenbases():
    """Gradients UDVᵀ with fixed U and V must move each of the three modes by the sign of its D."""
    left, right = (torch.linalg.qr(randn(n, n)).Q for n in (3, 3))
    gradient = left @ torch.diag(torch.tensor([100, -1, 0.1]).double()) @ right.T
    x = torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
    optimizer = RiemannianSOAP([x], betas=(0.5, 0.1))
    for _ in range(20):
        before = x.detach().clone()
        give(optimizer, [gradient])
    modes = (left.T @ (before - x) @ right).diag()
    torch.testing.assert_close(
        modes / modes[0], torch.tensor([1, -1, 1.0]).double(), atol=0.01, rtol=0
    )


def test_it_finds_the_principal_subspace_from_batches():
    data = randn(4096, 12) * torch.linspace(3, 0.5, 12) @ torch.linalg.qr(randn(12, 12)).Q
    frame = on(geoopt.Stiefel(), randn(12, 3))

    def loss(step):
        return -(data[step % 64 :: 64] @ frame).square().mean()

    train(RiemannianSOAP([frame], total_steps=1280), loss, 1280)
    best = torch.linalg.eigvalsh(data.T @ data)[-3:].sum()
    assert (data @ frame).square().sum() > 0.999 * best


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_it_finds_the_step_size_for_weights_of_any_size(size):
    features, answer = randn(2048, 20), size * randn(20, 10)
    weights = torch.zeros_like(answer, requires_grad=True)

    def loss(step):
        return (features[step % 32 :: 32] @ (weights - answer)).square().mean()

    train(RiemannianSOAP([weights], total_steps=600), loss, 600)
    assert (weights - answer).norm() < 0.05 * answer.norm()


@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_the_unit_of_the_loss_changes_nothing(factor):
    plain, scaled = Network(torch.float32), Network(torch.float32)
    train(RiemannianSOAP(plain.parameters()), plain.loss, 45)
    train(RiemannianSOAP(scaled.parameters()), lambda step: factor * scaled.loss(step), 45)
    torch.testing.assert_close(scaled.values(), plain.values())


def test_maximize_is_the_other_sign():
    low, high = Network(), Network()
    train(RiemannianSOAP(low.parameters()), low.loss, 20)
    train(RiemannianSOAP(high.parameters(), maximize=True), lambda step: -high.loss(step), 20)
    assert torch.equal(low.values(), high.values())


def test_lr_is_a_factor_and_zero_moves_nothing():
    gradient, moves = randn(5, 4), []
    for lr in (0, 0.5, 1):
        x = torch.ones(5, 4, dtype=torch.float64, requires_grad=True)
        give(RiemannianSOAP([x], lr), [gradient])
        moves.append(x.detach() - 1)
    assert not moves[0].any()
    torch.testing.assert_close(2 * moves[1], moves[2], rtol=0.03, atol=0)
    model = Network()
    train(RiemannianSOAP(model.parameters(), 0, weight_decay=1), model.loss, 5)
    assert torch.equal(model.values(), Network().values())


def test_weight_decay_shrinks_plain_parameters_alone():
    ball = geoopt.ManifoldParameter(torch.full((3,), 0.3), geoopt.PoincareBall())
    plain = torch.full((3,), 0.3, requires_grad=True)
    optimizer = RiemannianSOAP([plain, ball], weight_decay=5)
    give(optimizer, [torch.zeros(3), torch.zeros(3)])
    size = optimizer.step_sizes()[0]
    assert plain.tolist() == pytest.approx([0.3 * math.exp(-5 * size)] * 3)
    assert plain.max() < 0.2999
    assert (ball == 0.3).all()


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_takes_the_steps_of_float32(half):
    start = on(geoopt.Sphere(), torch.tensor([[1.0, 0, 0, 0]] * 3))
    rounded, exact = (
        [geoopt.ManifoldParameter(start.to(dtype).clone(), start.manifold) for _ in range(2)]
        for dtype in (half, torch.float32)
    )
    optimizers = [RiemannianSOAP(own, lr=0.01) for own in (rounded, exact)]
    for gradients in (torch.randn(60, 2, 3, 4) + 1).to(half):
        give(optimizers[0], gradients)
        give(optimizers[1], gradients.float())
    assert torch.equal(rounded[1], exact[1].to(half))
    assert torch.equal(optimizers[0].state[rounded[1]]["point"], exact[1])


def test_a_master_copy_follows_weights_that_the_user_loads():
    x = torch.zeros(4, dtype=torch.bfloat16, requires_grad=True)
    optimizer = RiemannianSOAP([x], total_steps=9)
    give(optimizer, [torch.ones_like(x)])
    x.data.fill_(5)
    give(optimizer, [torch.ones_like(x)])
    assert (x - 5).abs().max() < 0.1


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_step_that_is_not_finite_is_skipped_with_one_warning(value):
    clean, spoiled = Network(), Network()
    optimizers = [RiemannianSOAP(model.named_parameters()) for model in (clean, spoiled)]
    train(optimizers[0], clean.loss, 10)

    def run():
        for steps in (range(4), range(4, 10)):
            train(optimizers[1], spoiled.loss, steps)
            spoiled.layers[2].bias.grad[3] = value
            optimizers[1].step()

    with pytest.warns(UserWarning, match="'layers.2.bias'.*skipped") as caught:
        run()
    assert len(caught) == 1
    assert torch.equal(clean.values(), spoiled.values())
    assert_identical(*(optimizer.state_dict() for optimizer in optimizers))


def test_on_a_device_it_is_skipped_at_once_and_named_at_the_next_renewal():
    with Device():
        points = [send(on(geoopt.Stiefel(), torch.randn(4, 3))), send(torch.ones(2))]
        optimizer = RiemannianSOAP(points)

        def step(factor=1.0):
            give(optimizer, [torch.randn(4, 3).to(AWAY), (factor * torch.ones(2)).to(AWAY)])
            return [t.cpu() for x in points for t in (x.detach(), optimizer.state[x]["momentum"])]

        step()
        torch.testing.assert_close(step(), step(math.nan), rtol=0, atol=0)
        with pytest.warns(UserWarning, match="Parameter 1 of group 0"):
            assert all(tensor.isfinite().all() for tensor in step())


class Work(TorchDispatchMode):
    """Counts the operations that are not views, and the entries that the largest one makes."""

    operations = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if not func.is_view:
            self.operations += 1
            is_dense = isinstance(result, torch.Tensor) and not result.is_sparse
            if is_dense and func is not torch.ops.aten.index_copy_.default:
                self.largest = max(self.largest, result.numel())
        return result


def work_of_a_step(parameters, gradients):
    optimizer = RiemannianSOAP(parameters)
    for _ in range(17):
        give(optimizer, gradients)
    with Work() as work:
        optimizer.step()
    return work


def test_tensors_of_one_shape_share_their_operations():
    def operations(count):
        frames = [on(geoopt.Stiefel(), randn(6, 4)) for _ in range(count)]
        parameters = frames + [randn(6).requires_grad_() for _ in range(count)]
        return work_of_a_step(parameters, list(map(torch.randn_like, parameters))).operations

    assert operations(3) == operations(40)


@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), geoopt.Sphere(), geoopt.PoincareBall()])
def test_a_sparse_gradient_costs_and_moves_only_its_rows(manifold):
    table = constrain(nn.Embedding(5000, 4, sparse=True), "weight", manifold)
    before, rows = table.weight.detach().clone(), torch.tensor([7, 4000, 7, 12])
    (table(rows) * torch.randn(4, 4)).sum().backward()
    assert work_of_a_step([table.weight], [table.weight.grad]).largest <= 16
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == [7, 12, 4000]


@pytest.mark.parametrize("total_steps", [900, None])
@pytest.mark.parametrize("lookup", ["rows", "entries"])
@pytest.mark.full
def test_a_sparse_table_is_learned(total_steps, lookup):
    answer, table = (on(geoopt.Sphere(), randn(300, 5)) for _ in range(2))

    def loss(_):
        rows = torch.randint(300, (32,))
        if lookup == "rows":
            found = nn.functional.embedding(rows, table, sparse=True)
        else:
            found = table.gather(0, rows[:, None].expand(-1, 5), sparse_grad=True)
        return (found - answer.detach()[rows]).square().sum()

    optimizer = RiemannianSOAP([table], total_steps=total_steps)
    train(optimizer, loss, 900)
    assert (table - answer).norm(dim=1).median() < 0.05


def test_a_sparse_gradient_of_a_frame_moves_all_rows():
    frame = on(geoopt.Stiefel(), randn(30, 3))
    lookup = nn.functional.embedding
    train(
        RiemannianSOAP([frame]), lambda _: -lookup(torch.tensor([2]), frame, sparse=True).sum(), 80
    )
    torch.testing.assert_close(frame.T @ frame, torch.eye(3).double())
    assert frame[2].sum() > 0.95 * 3**0.5


def test_parameters_that_are_unused_in_some_steps_go_on_where_they_were():
    together, alone = (
        [torch.ones(3, 3).double().requires_grad_() for _ in range(n)] for n in (3, 1)
    )
    optimizer, own = RiemannianSOAP(together), RiemannianSOAP(alone)
    for step, gradient in enumerate(randn(30, 3, 3)):
        rarely = gradient if step % 4 < 2 else None
        give(optimizer, [gradient, rarely, -gradient])
        give(own, [rarely])
    torch.testing.assert_close(together[1], alone[0], rtol=0, atol=1e-3)


def test_autocast_does_not_reach_the_step():
    plain, cast = Network(torch.float32), Network(torch.float32)
    optimizers = [RiemannianSOAP(model.parameters()) for model in (plain, cast)]
    for _ in range(5):
        gradients = list(map(torch.randn_like, plain.parameters()))
        give(optimizers[0], gradients)
        with torch.autocast("cpu"):
            give(optimizers[1], gradients)
    assert torch.equal(plain.values(), cast.values())


def test_grad_scaler_clipping_and_accumulation():
    model = Network(torch.float32)
    optimizer = RiemannianSOAP(model.parameters(), total_steps=150)
    scaler, first = torch.amp.GradScaler("cpu", init_scale=2.0**24), model.loss()
    for step in range(150):
        optimizer.zero_grad()
        for half in range(2):
            with torch.autocast("cpu", torch.float16):
                scaler.scale(model.loss(2 * step + half)).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**24
    assert model.loss() < 0.05 * first
    assert model.violation() < 1e-6


@pytest.mark.parametrize("total_steps", [None, 30])
@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), geoopt.Sphere()], ids=["flat", "sphere"])
@pytest.mark.parametrize("shape", [(300, 20), (80, 70), (400, 70), (5000,), (90, 8, 3, 3)], ids=str)
def test_blocks_take_the_steps_of_the_whole(shape, manifold, total_steps, resize):
    start, gradients, ends = on(manifold, randn(*shape)), randn(30, *shape) + randn(*shape), []
    for slab in (10**6, 700):
        resize(slab=slab)
        x = copy.deepcopy(start)
        optimizer = RiemannianSOAP([x], total_steps=total_steps, weight_decay=0.1, maximize=True)
        for gradient in gradients:
            give(optimizer, [gradient])
        ends.append(x.detach())
    torch.testing.assert_close(*ends, rtol=0, atol=1e-6)
    assert ((ends[0] - start) * gradients.mean(0)).sum() > 0


@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
def test_a_wide_step_is_whitened_along_its_leading_directions(kind):
    """One rank holds most of the gradient, and would hold most of Adam's step."""
    left, right = randn(100, 1, dtype=kind).sgn(), randn(1, 120, dtype=kind).sgn()
    x = torch.zeros(100, 120, dtype=kind, requires_grad=True)
    optimizer = RiemannianSOAP([x], total_steps=100)
    for _ in range(20):
        before = x.detach().clone()
        give(optimizer, [left @ right + randn(100, 120, dtype=kind)])
    step = before - x.detach()
    along = (left.mH @ step @ right.mH).real.item() / (100 * 120) ** 0.5 / step.norm()
    assert 0 < along < 0.4  # Without whitening it is 0.95.
