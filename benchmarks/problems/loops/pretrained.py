"""Fine-tuning of pretrained models, for hundreds of steps, on small batches and on large ones.

To keep the runs short, frozen blocks are run once for all optimizers, and a vocabulary is cut down
to the tokens that occur. Dropout is off. The optimizer's constants were set on `TUNING` alone.
"""

from functools import cache, partial
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F  # noqa: N812
from peft import LoraConfig, inject_adapter_in_model
from torch import Tensor, nn
from transformers import AutoModel, AutoModelForMaskedLM, AutoTokenizer

from ..fine_tuning import CLASSES, docstrings
from ..pretrained import GPT2, MINILM
from .task import LoopTask, digits, split

TINY_BERT, RESNET = "google/bert_uncased_L-2_H-128_A-2", "microsoft/resnet-18"
TOKENS, HELD_OUT = 24, 600


@cache
def manual(model: str) -> Tensor:
    """Python's manual, without repeated paragraphs, in rows of `TOKENS` tokens."""
    paragraphs = dict.fromkeys(p for name in sorted(topics) for p in topics[name].split("\n\n"))
    text = " ".join(" ".join(paragraphs).split())
    tokens = AutoTokenizer.from_pretrained(model)(text, verbose=False).input_ids
    return torch.tensor(tokens).unfold(0, TOKENS, TOKENS)


@cache
def _docstrings(model: str) -> tuple[Tensor, Tensor, Tensor]:
    """The tokens of the standard library's docstrings, their masks and their modules."""
    texts, labels = docstrings()
    cut = {"padding": True, "truncation": True, "max_length": TOKENS, "return_tensors": "pt"}
    inputs = AutoTokenizer.from_pretrained(model)(texts, **cut)
    return inputs.input_ids, inputs.attention_mask, labels


@cache
@torch.no_grad()
def inputs_of_block(model: str, block: int) -> Tensor:
    encoder = AutoModel.from_pretrained(model)
    columns = [manual(model)] if model == GPT2 else _docstrings(model)[:2]
    states = []
    for tokens, *mask in zip(*(column.split(128) for column in columns), strict=True):
        outputs = encoder(
            tokens, attention_mask=mask[0] if mask else None, output_hidden_states=True
        )
        states.append(outputs.hidden_states[block])
    return torch.cat(states)


def next_token(blocks: int, alpha: int | None, batch_size: int, steps: int) -> LoopTask:
    """The last blocks of distilgpt2 learn Python's manual: whole, or by LoRA of rank 8."""
    states, gpt = inputs_of_block(GPT2, 6 - blocks), AutoModel.from_pretrained(GPT2)
    vocabulary, tokens = manual(GPT2).unique(return_inverse=True)
    table = gpt.wte.weight.detach()[vocabulary]
    gpt.h = gpt.h[-blocks:]
    gpt.wte.requires_grad_(False)
    gpt.wpe.requires_grad_(False).weight.zero_()  # The inputs hold their positions already.
    if alpha:
        targets = ["c_attn", "c_proj", "c_fc"]
        config = LoraConfig(r=8, lora_alpha=alpha, target_modules=targets, fan_in_fan_out=True)
        inject_adapter_in_model(config, gpt).eval()

    def loss(states: Tensor, tokens: Tensor) -> Tensor:
        outputs = gpt(inputs_embeds=states[:, :-1], use_cache=False).last_hidden_state
        return F.cross_entropy(outputs.flatten(0, 1) @ table.T, tokens[:, 1:].flatten())

    return LoopTask(gpt, loss, *split(states, tokens, held=HELD_OUT // 2), batch_size, steps)


def masked_words(batch_size: int, steps: int) -> LoopTask:
    """All of a BERT of width 128 learns the masked words of Python's manual."""
    tokenizer = AutoTokenizer.from_pretrained(TINY_BERT)
    bert = AutoModelForMaskedLM.from_pretrained(TINY_BERT)
    text = F.pad(manual(TINY_BERT), (1, 0), value=tokenizer.cls_token_id)
    text = F.pad(text, (0, 1), value=tokenizer.sep_token_id).repeat(3, 1)
    places = 1 + torch.rand(len(text), TOKENS).argsort(1)[:, :4]
    both = torch.stack([text.scatter(1, places, tokenizer.mask_token_id), text])
    vocabulary, (masked, text) = both.unique(return_inverse=True)
    table, head = _cut_vocabulary(bert.bert, vocabulary), bert.cls.predictions
    bias = nn.Parameter(head.bias.detach()[vocabulary])
    net = nn.ModuleList([bert.bert, head.transform, nn.ParameterList([bias])])

    def loss(masked: Tensor, places: Tensor, words: Tensor) -> Tensor:
        states = net[0](masked).last_hidden_state.take_along_dim(places[..., None], 1)
        return F.cross_entropy(F.linear(net[1](states), table, bias).flatten(0, 1), words.flatten())

    # A text is held out with all three of its masks.
    is_held = (torch.randperm(len(text) // 3) < HELD_OUT).repeat(3)
    columns = masked, places, text.gather(1, places)
    data = ([column[rows] for column in columns] for rows in (~is_held, is_held))
    return LoopTask(net, loss, *data, batch_size, steps)


def _cut_vocabulary(bert: nn.Module, vocabulary: Tensor) -> Tensor:
    rows = bert.get_input_embeddings().weight.detach()[vocabulary]
    bert.set_input_embeddings(nn.Embedding.from_pretrained(rows, freeze=False))
    return bert.get_input_embeddings().weight


def _mean_token(states: Tensor, mask: Tensor) -> Tensor:
    return (states * mask[..., None]).sum(1) / mask.sum(1, True)


def narrow_classifier(batch_size: int, steps: int) -> LoopTask:
    """All of that BERT, under a new head, tells each docstring's module."""
    tokens, mask, labels = _docstrings(TINY_BERT)
    bert = AutoModel.from_pretrained(TINY_BERT, add_pooling_layer=False)
    vocabulary, tokens = tokens.unique(return_inverse=True)
    _cut_vocabulary(bert, vocabulary)
    net = nn.ModuleList([bert, nn.Linear(bert.config.hidden_size, CLASSES)])

    def loss(tokens: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        states = bert(tokens, attention_mask=mask).last_hidden_state
        return F.cross_entropy(net[1](_mean_token(states, mask)), labels)

    return LoopTask(net, loss, *split(tokens, mask, labels, held=2 * HELD_OUT), batch_size, steps)


def wide_classifier(batch_size: int, steps: int) -> LoopTask:
    """The same for the last block of MiniLM, of width 384."""
    states, (_, mask, labels) = inputs_of_block(MINILM, 5), _docstrings(MINILM)
    block = AutoModel.from_pretrained(MINILM).encoder.layer[-1]
    net = nn.ModuleList([block, nn.Linear(states.shape[-1], CLASSES)])

    def loss(states: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        outputs = block(states, mask[:, None, None].log())
        outputs = outputs if isinstance(outputs, Tensor) else outputs[0]
        return F.cross_entropy(net[1](_mean_token(outputs, mask)), labels)

    return LoopTask(net, loss, *split(states, mask, labels, held=2 * HELD_OUT), batch_size, steps)


def whole_classifier(model: str, steps: int) -> LoopTask:
    """The same for all weights of a model, with its whole vocabulary, on texts of 16 tokens."""
    texts, labels = (column[: 4 * HELD_OUT] for column in docstrings())
    tokenizer, encoder = AutoTokenizer.from_pretrained(model), AutoModel.from_pretrained(model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    inputs = tokenizer(texts, padding=True, truncation=True, max_length=16, return_tensors="pt")
    net = nn.ModuleList([encoder, nn.Linear(encoder.config.hidden_size, CLASSES)])

    def loss(tokens: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
        states = encoder(tokens, attention_mask=mask).last_hidden_state
        return F.cross_entropy(net[1](_mean_token(states, mask)), labels)

    data = split(inputs.input_ids, inputs.attention_mask, labels, held=800)
    return LoopTask(net, loss, *data, 16, steps)


def residual_network(stages: int, batch_size: int, steps: int) -> LoopTask:
    """The first stages of ResNet-18, with their batch norms and a new head, read noisy digits."""
    resnet = AutoModel.from_pretrained(RESNET)
    head = nn.Linear(resnet.config.hidden_sizes[stages - 1], 10)
    pooling = nn.AdaptiveAvgPool2d(1), nn.Flatten()
    net = nn.Sequential(resnet.embedder, *resnet.encoder.stages[:stages], *pooling, head)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        net.train(torch.is_grad_enabled())
        images = F.interpolate(x.view(-1, 1, 8, 8), 32, mode="bilinear").expand(-1, 3, -1, -1)
        return F.cross_entropy(net(images), y)

    return LoopTask(net, loss, *split(*digits(6)), batch_size, steps)


TUNING = {
    "lora_alpha_32_batch_1": partial(next_token, 2, 32, 1, 300),
    "narrow_masked_batch_4": partial(masked_words, 4, 300),
    "narrow_classifier_batch_1": partial(narrow_classifier, 1, 600),
    "narrow_classifier_batch_32": partial(narrow_classifier, 32, 200),
    "wide_classifier_batch_4": partial(wide_classifier, 4, 300),
    "resnet_batch_4": partial(residual_network, 2, 4, 300),
}
REPORTING = {
    "lora_alpha_8_batch_2": partial(next_token, 3, 8, 2, 400),
    "lora_alpha_32_batch_32": partial(next_token, 1, 32, 32, 200),
    "narrow_masked_batch_32": partial(masked_words, 32, 300),
    "wide_next_token_batch_2": partial(next_token, 1, None, 2, 300),
    "wide_classifier_batch_32": partial(wide_classifier, 32, 200),
    "resnet_batch_32": partial(residual_network, 3, 32, 200),
}
WHOLE = {
    "whole_minilm_batch_16": partial(whole_classifier, MINILM, 150),
    "whole_distilgpt2_batch_16": partial(whole_classifier, GPT2, 100),
}
