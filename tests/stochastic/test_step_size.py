"""Jobs on which a wrong step size ruins the model, or fails to train it."""

import copy
import math

import geoopt
import pytest
import torch
import torch.nn.functional as F  # noqa: N812
from sklearn.datasets import load_digits
from torch import nn

from torch_mmsb import RiemannianSOAP, constrain, fit

from .support import give

SKIPS = pytest.mark.filterwarnings("ignore:.*skipped that step")


@pytest.fixture(params=[True, False], ids=["total_steps", "endless"])
def run(request):
    """Trains with the defaults. `before` may change the gradients, and `after` the weights."""

    def run(parameters, loss, steps, before=lambda step: None, after=lambda step: None):
        parameters = [p for p in parameters if p.requires_grad]
        optimizer = RiemannianSOAP(parameters, total_steps=steps if request.param else None)
        for step in range(steps):
            optimizer.zero_grad()
            loss(step).backward()
            before(step)
            optimizer.step()
            with torch.no_grad():
                after(step)
        return optimizer

    return run


def train_adam(weight, loss, steps, project):
    """The peer, at a rate that suits the tests which use it."""
    adam = torch.optim.Adam([weight])
    for step in range(steps):
        adam.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
        give(adam, torch.autograd.grad(loss(weight), weight))
        weight.data = project(weight.data)


class Regression:
    """A linear model, whose excess loss is its squared distance from the answer."""

    def __init__(self, outputs=4, inputs=20):
        self.answer, self.weight = torch.randn(outputs, inputs), nn.Linear(inputs, outputs).weight

    def loss(self, _):
        x = torch.randn(32, self.weight.shape[1])
        return (x @ (self.weight - self.answer).T + 0.1 * torch.randn(32, 1)).square().mean()

    def excess(self):
        return (self.weight - self.answer).square().sum(1).mean().item()


def pretrained(width):
    """A stand-in for a pretrained network."""
    hidden = nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    net = nn.Sequential(*hidden, nn.Linear(width, 50))
    for layer, gain in zip(net[::2], (1.5, 1.5, 4), strict=True):
        rows = torch.rand(layer.out_features, 1) + 0.5
        layer.weight.data = torch.randn_like(layer.weight) * rows * gain / width**0.5
    return net


class NearbyTask:
    """Labels that are drawn from a slightly moved copy of the network."""

    def __init__(self, net):
        self.net, self._teacher = net, copy.deepcopy(net).requires_grad_(False)
        self._teacher[4].bias += 0.5 * torch.randn(50)
        self._held_out = torch.randn(1000, net[0].in_features)

    def draw(self, count):
        x = torch.randn(count, self._held_out.shape[1])
        return x, self._teacher(x).softmax(1).multinomial(1)[:, 0]

    def loss(self, x, y):
        return F.cross_entropy(self.net(x), y)

    @torch.no_grad()
    def excess(self):
        found, wanted = self.net(self._held_out), self._teacher(self._held_out)
        return F.kl_div(found.log_softmax(1), wanted.softmax(1), reduction="batchmean").item()


class LoRA(nn.Module):
    """peft's initialization, with r=8 and lora_alpha=32."""

    def __init__(self, base):
        super().__init__()
        self.base = base.requires_grad_(False)
        self.a = nn.Linear(base.in_features, 8, bias=False)
        self.b = nn.Linear(8, base.out_features, bias=False)
        nn.init.zeros_(self.b.weight)

    def forward(self, x):
        return self.base(x) + 4 * self.b(self.a(x))


@pytest.mark.parametrize(("width", "is_adapted"), [(384, True), (128, False)])
def test_a_pretrained_model_is_not_ruined(run, width, is_adapted):
    task = NearbyTask(pretrained(width))
    for index in (0, 2, 4) if is_adapted else ():
        task.net[index] = LoRA(task.net[index])
    start = task.excess()
    run(task.net.parameters(), lambda _: task.loss(*task.draw(16)), 300)
    assert task.excess() < start + 0.02


@pytest.mark.filterwarnings("ignore:Stopped before convergence")
def test_fit_does_not_ruin_a_pretrained_model():
    task = NearbyTask(pretrained(128))
    start = task.excess()
    fit(task.loss, task.net, task.draw(6000), max_passes=1, batch_size=16)
    assert task.excess() < start + 0.02


def test_weights_that_are_loaded_in_mid_run_get_a_new_step_size(run):
    task = NearbyTask(pretrained(64))
    start, weights = task.excess(), copy.deepcopy(task.net.state_dict())
    for layer in task.net[::2]:
        layer.reset_parameters()

    def load(step):
        if step == 100:
            task.net.load_state_dict(weights)
        assert step < 100 or task.excess() < start + 0.1

    run(task.net.parameters(), lambda _: task.loss(*task.draw(64)), 200, after=load)


def clusters(classes, noise):
    centres = torch.randn(classes, 768)

    def draw(count):
        y = torch.randint(classes, (count,))
        return (centres[y] + noise * torch.randn(count, 768)) / (1 + noise**2) ** 0.5, y

    return draw


@pytest.mark.parametrize("start", [nn.init.zeros_, nn.init.xavier_normal_])
@pytest.mark.full
def test_a_wide_head_learns_from_any_start(run, start):
    draw, head = clusters(600, 2), nn.Linear(768, 600)
    start(head.weight)

    def loss(count):
        x, y = draw(count)
        return F.cross_entropy(head(x), y)

    run(head.parameters(), lambda _: loss(64), 100)
    assert loss(1000) < 0.2  # Guessing gives 6.4.


@pytest.mark.full
def test_a_cosine_head_keeps_up_with_projected_adam_in_a_short_run(run):
    draw = clusters(1500, 1)
    ours = constrain(nn.Linear(768, 1500, bias=False), "weight", geoopt.Sphere()).weight
    theirs = nn.Parameter(ours.detach().clone())

    def loss(weight, x, y):
        return F.cross_entropy(16 * (F.normalize(x) @ weight.T - 0.2 * F.one_hot(y, 1500)), y)

    train_adam(theirs, lambda w: loss(w, *draw(128)), 60, F.normalize)
    run([ours], lambda _: loss(ours, *draw(128)), 60)
    held_out = draw(1000)
    assert loss(ours, *held_out) < 1.1 * loss(theirs, *held_out)


@pytest.mark.parametrize("steps", [700, pytest.param(5000, marks=pytest.mark.full)])
def test_training_on_after_the_data_are_fitted(run, steps):
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x, (seen, unseen) = x.float() / 16, torch.randperm(len(x)).split([150, len(x) - 150])
    net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    run(net.parameters(), lambda _: F.cross_entropy(net(x[seen]), y[seen]), steps)
    assert (net(x[unseen]).argmax(1) == y[unseen]).float().mean() > 0.85
    assert max(p.abs().max() for p in net.parameters()) < 10


@pytest.mark.parametrize("size", [0.1, 1e-4])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.full
def test_small_factors_leave_their_saddle(run, size, sparse):
    left, right = torch.randn(100, 3), torch.randn(80, 3)
    a, b = (nn.Embedding(len(factor), 6, sparse=sparse) for factor in (left, right))
    a.weight.data *= size
    b.weight.data *= size

    def loss(_):
        i, j = torch.randint(100, (64,)), torch.randint(80, (64,))
        return F.mse_loss((a(i) * b(j)).sum(1), (left[i] * right[j]).sum(1) + 0.3 * torch.randn(64))

    run([a.weight, b.weight], loss, 900)
    assert F.mse_loss(a.weight @ b.weight.T, left @ right.T) < 0.05  # It starts near 3.


def test_one_new_token_with_the_other_rows_put_back(run):
    true, head = torch.randn(40, 32) * 0.3, torch.randn(32, 16) * 3 / 32**0.5
    table = nn.Parameter(true + 0.15 * torch.randn(40, 32))
    table.data[-1] = table.data[0]
    original = table.detach().clone()

    def loss(count):
        ids = F.pad(torch.randint(0, 39, (count, 3)), (0, 1), value=39)
        return F.mse_loss((table[ids].sum(1) @ head).tanh(), (true[ids].sum(1) @ head).tanh())

    run([table], lambda _: loss(256), 500, after=lambda _: table[:-1].copy_(original[:-1]))
    assert loss(8000) < 0.145  # Tuned Adam reaches 0.13.


def test_max_norm_after_each_step(run):
    true, scale = torch.randn(8, 20) * 0.4, torch.linspace(0.3, 2, 20)
    ours, theirs = (nn.Linear(20, 8).weight for _ in range(2))

    def loss(w, rows=128):
        return (torch.randn(rows, 20) * scale @ (w - true).T).square().mean()

    train_adam(theirs, loss, 500, lambda w: w.renorm(2, 0, 1.0))
    run([ours], lambda _: loss(ours), 500, after=lambda _: ours.copy_(ours.renorm(2, 0, 1.0)))
    assert loss(ours, 100_000) < 1.1 * loss(theirs, 100_000)


@pytest.mark.parametrize("edit", ["clamp", "prune"])
def test_a_projection_after_each_step_leads_to_the_constrained_answer(run, edit):
    task, mask = Regression(), torch.rand(4, 20) < 0.5

    def project(w):
        return w.clamp(min=0) if edit == "clamp" else w * mask

    w = task.weight
    optimizer = run([w], task.loss, 500, after=lambda _: w.copy_(project(w)))
    optimizer.eval()
    assert torch.equal(w, project(w))
    assert task.excess() < 1.1 * (project(task.answer) - task.answer).square().sum(1).mean()


@SKIPS
@pytest.mark.parametrize(("start", "answer"), [(5e-3, 2e-3), (5e-3, 2e-4), (1e-6, 3e-7), (1, 1e-3)])
def test_a_small_positive_coefficient(run, start, answer):
    diffusivity = nn.Parameter(torch.tensor(float(start)))

    def loss(_):
        x, t = torch.randn(32) * (5 * answer) ** 0.5, torch.rand(32) + 0.5
        found, true = (
            (-x * x / (4 * d * t)).exp() / (4 * d * t).sqrt() for d in (diffusivity, answer)
        )
        return F.mse_loss(found, true + 0.05 * torch.randn(32))

    run([diffusivity], loss, 400)
    assert diffusivity.item() == pytest.approx(answer, rel=0.05)


def test_it_recovers_from_a_step_into_nan(run):
    variances, answer = nn.Parameter(torch.ones(6)), torch.linspace(0.1, 0.3, 6)
    with pytest.warns(UserWarning, match="skipped that step"):
        run([variances], lambda _: (variances.sqrt() - answer).square().sum(), 400)
    torch.testing.assert_close(variances.sqrt(), answer, atol=0.01, rtol=0)


@SKIPS
@pytest.mark.parametrize(
    "is_bad",
    [lambda step: torch.rand(()) < 0.4, lambda step: 60 <= step % 100 < 75],
    ids=["at random", "in a row"],
)
def test_bad_batches_do_not_stop_the_learning(run, is_bad):
    task = Regression()
    run([task.weight], lambda step: task.loss(step) * (math.nan if is_bad(step) else 1), 700)
    assert task.excess() < 0.02


@pytest.mark.parametrize("steps", [(0,), (0, 1), (20,), (100, 200)], ids=str)
@pytest.mark.parametrize("size", [1e6, 3e38])
@pytest.mark.full
def test_a_huge_entry_of_the_gradient_does_not_freeze_the_matrix(run, steps, size):
    task = Regression()

    def spoil(step):
        if step in steps:
            task.weight.grad[0, 0] = size

    run([task.weight], task.loss, 500, before=spoil)
    assert task.excess() < 0.02


@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), geoopt.Sphere(), geoopt.Stiefel()])
@pytest.mark.parametrize("when", [0, 20, 25])
def test_a_finite_gradient_never_writes_nan(run, manifold, when):
    layer = constrain(nn.Linear(20, 4, bias=False), "weight", manifold)
    x = torch.randn(64, 20) * torch.linspace(0.1, 2, 20)

    def spoil(step):
        if step == when:
            layer.weight.grad.copy_(3e38 * (2 * torch.rand(4, 20) - 1))

    start = layer(x).square().mean()
    run(layer.parameters(), lambda _: layer(x).square().mean(), 150, before=spoil)
    assert layer(x).square().mean() < 0.2 * start


@pytest.mark.full
def test_the_step_size_recovers_after_a_phase_with_only_a_penalty(run):
    task = Regression()

    def loss(step):
        return 1e-4 * task.weight.abs().sum() + (step >= 1000) * task.loss(step)

    run([task.weight], loss, 2000)
    assert task.excess() < 0.02


@pytest.mark.full
def test_the_step_size_recovers_after_a_long_rest_at_the_optimum(run):
    task = Regression()
    task.weight.data.copy_(task.answer)

    def shift(step):
        if step == 1500:
            task.answer += torch.randn(4, 20)

    run([task.weight], task.loss, 2500, after=shift)
    assert task.excess() < 0.02
