import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from ..support import Model

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


class Task(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.model, self.method = Model(), method

    def training_step(self, batch):
        inputs, targets = batch
        return (self.model(inputs) - targets).square().mean()

    def configure_optimizers(self):
        return self.method(self.parameters(), max_iter=4)


def fit(method, folder, epochs, checkpoint=None, **options):
    task = Task(method)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    data = DataLoader(TensorDataset(task.model.inputs, task.model.targets), batch_size=20)
    trainer.fit(task, data, ckpt_path=checkpoint)
    return task.model, trainer


def test_trainer_fits_checkpoints_and_resumes(method, tmp_path):
    whole, first = fit(method, tmp_path, 6)
    assert whole.loss() < 0.1 * Model().loss()
    assert whole.violation() < 1e-14
    fit(method, tmp_path, 3)[1].save_checkpoint(tmp_path / "half.ckpt")
    resumed, trainer = fit(method, tmp_path, 6, tmp_path / "half.ckpt")
    assert torch.equal(resumed.values(), whole.values())
    assert trainer.optimizers[0].result == first.optimizers[0].result


def test_accumulation_is_refused(method, tmp_path):
    with pytest.raises(ValueError, match="2 batches are accumulated"):
        fit(method, tmp_path, 1, accumulate_grad_batches=2)
