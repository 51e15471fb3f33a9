"""A pretrained transformer with the libraries that people fine-tune it with."""

import geoopt
import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer, DataCollatorWithPadding

from benchmarks.problems.fine_tuning import MODEL, adapted_classifier
from torch_mmsb import Status, constrain, fit

pytestmark = pytest.mark.filterwarnings("ignore:Stopped before convergence")

WORDS = ["cat dog horse sheep goat cow pig hen", "red green blue pink grey brown black white"]
FORMS = ["{}", "the {} one", "I saw it, {} as ever", "so very {}"]
TEXTS = [form.format(word) for words in WORDS for word in words.split() for form in FORMS] * 2
LABELS = ([0] * 32 + [1] * 32) * 2


def adapted(dtype):
    base = AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=2).to(dtype)
    del base.bert.encoder.layer[1:]  # To keep the test short.
    config = LoraConfig(r=4, target_modules=["query", "value"], task_type="SEQ_CLS")
    model = get_peft_model(base, config).train()
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            parameter.data = parameter.data.float()
        if "lora_A" in name:
            constrain(model, name, geoopt.Stiefel())
    return model


@pytest.mark.parametrize(
    ("dtype", "autocast", "loader"),
    [
        pytest.param(torch.float32, False, False, id="float32"),
        pytest.param(torch.float32, True, True, id="autocast"),
        pytest.param(torch.bfloat16, True, False, id="frozen bfloat16"),
    ],
)
def test_an_orthonormal_lora_adapter(dtype, autocast, loader):
    model, tokenizer = adapted(dtype), AutoTokenizer.from_pretrained(MODEL)
    data, pad = tokenizer(TEXTS), DataCollatorWithPadding(tokenizer)
    data["labels"] = LABELS
    rows = [{name: column[i] for name, column in data.items()} for i in range(len(TEXTS))]
    given = {"data": data, "collate_fn": pad}
    if loader:
        given = {"data": DataLoader(rows, 16, shuffle=True, collate_fn=pad)}
    with torch.autocast("cpu", enabled=autocast):
        result = fit(lambda batch: model(**batch).loss, model, max_passes=40, **given)
        logits = model.eval()(**pad(rows)).logits
    assert result.status is Status.BUDGET_USED  # Rounding has not ended it early.
    assert (logits.argmax(1) == torch.tensor(LABELS)).float().mean() > 0.95
    weights = dict(model.named_parameters())
    for name in (name for name in weights if "lora_A" in name):
        torch.testing.assert_close(weights[name] @ weights[name].T, torch.eye(4))
        assert weights[name.replace("lora_A", "lora_B")].any()


def test_the_benchmarks_shortcut_is_the_blocks_own_output():
    model, states = adapted_classifier(), torch.randn(1, 7, 384)
    for name, parameter in model.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=0.1)
    output = model.block(states)
    expected = (output[0] if isinstance(output, tuple) else output)[:, 0]
    padded = torch.cat([states, torch.zeros(1, 3, 384)], 1)
    torch.testing.assert_close(model.first_token(padded), expected, rtol=0, atol=1e-4)
