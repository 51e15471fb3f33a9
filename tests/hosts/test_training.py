"""The libraries in which people train."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from safetensors.torch import load_file
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset
from transformers import Trainer, TrainingArguments

from torch_mmsb import RiemannianSOAP

from ..stochastic.support import Network, give, train

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


class Supervised(Network):
    def forward(self, inputs, labels=None):
        outputs = self.layers(inputs)
        return outputs if labels is None else {"loss": (outputs - labels).square().mean()}


def run_trainer(folder, total_steps, checkpoint=None):
    model = Supervised(torch.float32)
    rows = [{"inputs": x, "labels": y} for x, y in zip(model.inputs, model.targets, strict=True)]
    arguments = TrainingArguments(
        folder,
        max_steps=60,
        per_device_train_batch_size=8,
        gradient_accumulation_steps=2,
        lr_scheduler_type="constant",
        eval_strategy="steps",
        eval_steps=15,
        save_steps=10,
        report_to=[],
        use_cpu=True,
        disable_tqdm=True,
    )
    optimizer = RiemannianSOAP(model.parameters(), total_steps=total_steps)
    trainer = Trainer(model, arguments, None, rows, rows, optimizers=(optimizer, None))
    trainer.train(checkpoint and str(folder / checkpoint))
    trainer.save_model()
    return model, trainer.evaluate()["eval_loss"]


@pytest.mark.parametrize("total_steps", [60, None])
def test_trainer_evaluates_saves_and_resumes(tmp_path, total_steps):
    model, loss = run_trainer(tmp_path, total_steps)
    saved = Network(torch.float32)
    saved.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert loss == pytest.approx(saved.loss().item(), rel=1e-4)
    assert loss < 0.3 * Network().loss()
    assert model.violation() < 1e-6
    for checkpoint in ("checkpoint-20", "checkpoint-30"):  # The second follows an evaluation.
        resumed, _ = run_trainer(tmp_path, total_steps, checkpoint)
        assert torch.equal(resumed.values(), model.values())


class Task(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = Network(torch.float32)

    def training_step(self, batch):
        return (self.model(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self):
        return RiemannianSOAP(self.parameters(), total_steps=60)


def run_lightning(folder, epochs, checkpoint=None):
    task = Task()
    trainer = lightning.Trainer(
        accelerator="cpu",
        precision="bf16-mixed",
        max_epochs=epochs,
        accumulate_grad_batches=2,
        gradient_clip_val=1.0,
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    data = DataLoader(TensorDataset(task.model.inputs, task.model.targets), batch_size=8)
    trainer.fit(task, data, ckpt_path=checkpoint)
    return task.model, trainer


def test_lightning_trains_and_resumes(tmp_path):
    model, _ = run_lightning(tmp_path, 10)
    assert model.loss() < 0.3 * Network().loss()
    assert model.violation() < 1e-6
    run_lightning(tmp_path, 4)[1].save_checkpoint(tmp_path / "early.ckpt")
    resumed, _ = run_lightning(tmp_path, 10, tmp_path / "early.ckpt")
    assert torch.equal(resumed.values(), model.values())


def test_accelerate_prepares_it_for_a_model_on_meta():
    """With FSDP2's cpu_ram_efficient_loading, all ranks but the first have such a model."""
    layer = nn.Linear(4, 4, device="meta")
    assert not Accelerator(cpu=True).prepare(RiemannianSOAP(layer.parameters())).state


@pytest.mark.parametrize("kind", ["flat", "copies", "plain parameters"])
def test_master_copies_in_place_of_the_parameters_are_refused(kind):
    """DeepSpeed makes the first under ZeRO, and the second in half precision."""
    model = Network()
    optimizer = RiemannianSOAP(model.parameters())
    values = [model.values()] if kind == "flat" else [p.data.clone() for p in model.parameters()]
    wrap = nn.Parameter if kind == "plain parameters" else torch.Tensor.requires_grad_
    optimizer.param_groups[0]["params"] = list(map(wrap, values))
    with pytest.raises(ValueError, match="DeepSpeed"):
        give(optimizer, list(map(torch.ones_like, values)))


def test_batch_norm_fits_the_weights_without_total_steps():
    x = 10 + 5 * torch.randn(2048, 8)
    y = (x - 10) @ torch.randn(8, 1) / 14 + 0.3 * torch.randn(2048, 1)
    net = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1))
    optimizer = RiemannianSOAP(net.parameters())
    train(optimizer, lambda step: mse_loss(net(x[step % 16 :: 16]), y[step % 16 :: 16]), 400)
    assert mse_loss(net.eval()(x), y) < 1.25 * 0.3**2


def test_accelerate_accumulates_and_resumes(tmp_path):
    plain, accelerator = Network(), Accelerator(cpu=True, gradient_accumulation_steps=2)
    own = RiemannianSOAP(plain.parameters())
    train(own, lambda step: plain.loss(2 * step) / 2 + plain.loss(2 * step + 1) / 2, 20)
    model = Network()
    model, optimizer = accelerator.prepare(model, RiemannianSOAP(model.parameters()))

    def run(batches):
        for batch in batches:
            with accelerator.accumulate(model):
                accelerator.backward(model.loss(batch))
                optimizer.step()
                optimizer.zero_grad()

    run(range(16))
    accelerator.save_state(tmp_path)
    run(range(6))
    accelerator.load_state(tmp_path)
    run(range(16, 40))
    assert torch.equal(model.values(), plain.values())
