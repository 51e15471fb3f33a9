"""Ordinary torch around a step: compilation, precision, inference mode and moved memory."""

import itertools

import geoopt
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.overrides import TorchFunctionMode

from torch_mmsb import MMSB, check_gradient, constrain, fit, minimize, minimize_batch

from ..support import Model, on, randn, solve


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")  # dynamo's
def test_torch_compile_does_not_trace_the_optimizer():
    layer, x, graphs = nn.Linear(10, 3), torch.randn(300, 10), []
    optimizer = MMSB(layer.parameters())
    step = torch.compile(
        lambda: optimizer.step(lambda: layer(x).square().mean()),
        backend=lambda graph, _: graphs.append(graph) or graph,
    )
    for _ in range(3):
        step()
    assert len(graphs) <= 3
    assert optimizer.result.loss < 1e-10


@pytest.mark.parametrize("manifold", [geoopt.Euclidean(), geoopt.Sphere(), geoopt.Stiefel()])
def test_a_closure_may_move_a_parameter_to_new_memory(method, manifold):  # As an RNN does on CUDA.
    layer, x = constrain(nn.Linear(5, 1).double(), "weight", manifold), randn(50, 5)

    def loss():
        vector_to_parameters(parameters_to_vector(layer.parameters()).detach(), layer.parameters())
        return (layer(x) - x.sum(1, keepdim=True) / 5**0.5).square().mean()

    assert minimize(loss, layer, method=method).loss < 1e-10


BY_BACKEND = hasattr(torch.backends, "fp32_precision")
SETTINGS = {
    "all in TF32": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "all in bfloat16": lambda: setattr(torch.backends, "fp32_precision", "bf16"),
    "all exact": lambda: setattr(torch.backends, "fp32_precision", "ieee"),
    "CUDA in TF32": lambda: setattr(torch.backends.cudnn, "fp32_precision", "tf32"),
    "products in TF32": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
}


def reset_precision():
    torch.set_float32_matmul_precision("highest")
    backends = torch.backends
    for backend in (
        (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul)
        if BY_BACKEND
        else ()
    ):
        backend.fp32_precision = "none"


@pytest.fixture
def own_precision():
    yield
    reset_precision()


def precision():
    backends = torch.backends
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    parts = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn
    return overall, *(part.fp32_precision for part in (*parts, backends))


@pytest.mark.skipif(not BY_BACKEND, reason="This torch has one setting of precision.")
@pytest.mark.usefixtures("own_precision")
@pytest.mark.parametrize("first", SETTINGS)
def test_later_settings_of_precision_act_as_if_there_had_been_no_fit(first):
    def outcome(second, third, fits):
        reset_precision()
        SETTINGS[first]()
        SETTINGS[second]()
        before, x = precision(), torch.ones(2, requires_grad=True)

        def loss():
            assert precision() == before
            return x.square().sum()

        if fits:
            MMSB([x], max_iter=1).step(loss)
        after = precision()
        SETTINGS[third]()
        return after, precision()

    for later in itertools.product(SETTINGS, repeat=2):
        assert outcome(*later, fits=True) == outcome(*later, fits=False), later


def test_every_door_leaves_the_global_state_alone():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            torch.is_autocast_enabled("cpu"),
            torch.get_autocast_dtype("cpu"),
            torch.is_autocast_cache_enabled(),
            torch.get_default_dtype(),
            torch.are_deterministic_algorithms_enabled(),
        )

    model, x, rows = Model(dtype=torch.float32), torch.ones(3, 2, requires_grad=True), torch.ones(9)
    layer = nn.Linear(3, 2)
    with torch.no_grad(), torch.autocast("cpu", torch.float16):
        before = state()
        constrain(layer, "weight", geoopt.Stiefel())
        minimize(model.loss, model, tolerance_grad=0.1)
        minimize_batch(lambda: x.square().sum(1), [x])
        fit(lambda rows: (x.sum() - rows).square().mean(), [x], rows)
        assert state() == before


@pytest.mark.usefixtures("own_precision")
def test_reduced_precision_holds_in_the_closure_alone(method):
    x, target, seen = on(geoopt.Stiefel(), torch.randn(512, 16)), torch.randn(512, 16), set()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if "matmul" in func.__name__:
                seen.add(("product", torch.get_float32_matmul_precision()))
            return func(*args, **kwargs or {})

    def loss():
        seen.add(("closure", torch.get_float32_matmul_precision()))
        return (x - target).square().sum()

    torch.set_float32_matmul_precision("medium")
    with Watch():
        solve(method, loss, [x], max_iter=3)
    assert torch.get_float32_matmul_precision() == "medium"
    assert seen == {("closure", "medium"), ("product", "highest")}


def test_a_step_under_inference_mode(method):
    model, reference = Model(), Model()
    solve(method, reference.loss, reference.parameters(), max_iter=4)
    with torch.inference_mode():
        solve(method, model.loss, model.parameters(), max_iter=4)
    assert torch.equal(model.values(), reference.values())
    with pytest.warns(UserWarning, match="inference_mode"):
        solve(method, torch.inference_mode()(model.loss), model.parameters())


def test_a_parameters_storage_can_still_be_resized():
    model = Model()
    solve(MMSB, model.loss, model.parameters(), max_iter=2)
    assert all(p.untyped_storage().resizable() for p in model.parameters())


def test_the_helpers_ignore_the_default_device():
    model, layer = Model(), nn.Linear(4, 2)
    with torch.device("meta"):
        assert check_gradient(model.loss, model).ok
        constrain(layer, "weight", geoopt.Stiefel())
    torch.testing.assert_close(layer.weight @ layer.weight.T, torch.eye(2))


def test_maximize_reports_the_users_sign(method):
    x = torch.zeros(3, requires_grad=True)
    result = minimize(
        lambda: 2 - (x - 1).square().sum(), [x], method=method, maximize=True, max_iter=1e3
    )
    assert (result.history["loss"][0], result.loss) == pytest.approx((-1, 2))
