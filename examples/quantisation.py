"""Learn a rotation that lets a language model's activations be rounded to four bits.

A few channels hold huge values, which take up the range of each token's 16 levels. A random
rotation spreads them out, and a learned one flattens the activations further. The model would undo
the rotation for free, in its next weight.
"""

from pathlib import Path
from pydoc_data.topics import topics

import geoopt
import matplotlib.pyplot as plt
import torch
from transformers import AutoModel, AutoTokenizer

from torch_mmsb import minimize

MODEL, BLOCK = "distilbert/distilgpt2", 3
TOKENS, HELD_OUT, CONTEXT = 3072, 1024, 128
ITERATIONS = 20


def rounding_error(x):
    """The relative error of 16 levels that span each token's largest value."""
    spacing = x.abs().amax(1, keepdim=True) / 7.5
    rounded = ((x / spacing).floor().clamp(-8, 7) + 0.5) * spacing
    return float((rounded - x).norm() / x.norm())


text = " ".join(" ".join(topics[name] for name in sorted(topics)).split())
tokens = AutoTokenizer.from_pretrained(MODEL)(text[:50_000], verbose=False).input_ids
with torch.no_grad():
    passages = torch.tensor(tokens[: TOKENS + HELD_OUT]).view(-1, CONTEXT)
    outputs = AutoModel.from_pretrained(MODEL)(passages, output_hidden_states=True)
x = outputs.hidden_states[BLOCK].flatten(0, 1)
train, held_out = (x / x.square().mean(1, keepdim=True).sqrt()).split([TOKENS, HELD_OUT])

torch.manual_seed(0)
random = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1])).Q
rotation = geoopt.ManifoldParameter(random.clone(), manifold=geoopt.Stiefel())
result = minimize(
    lambda: (train @ rotation).square().square().mean(),  # A smooth stand-in for the largest value.
    rotation,
    progress=True,
    callback=lambda result: result.iterations >= ITERATIONS,
)
print(f"mean fourth power {result.history['loss'][0]:.2f} -> {result.loss:.2f}")

panels = {
    "no rotation": held_out,
    "random rotation": held_out @ random,
    "learned rotation": held_out @ rotation.detach(),
}
errors = {title: rounding_error(values) for title, values in panels.items()}
figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained")
for (top, bottom), (title, values) in zip(axes.T, panels.items(), strict=True):
    print(f"4-bit error on held-out tokens, {title}: {errors[title]:.1%}")
    top.plot(values[1:40].T, color="C0", linewidth=0.3, alpha=0.4)
    top.set(title=f"{title}: {errors[title]:.1%} error", xlabel="channel", ylabel="activation")
    bottom.hist(values.flatten(), bins=120, range=(-4, 4), density=True)
    bottom.set(xlabel="activation", ylabel="density")
axes[0, 2].sharey(axes[0, 1])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/quantisation.png")
print("saved out/quantisation.png")

assert errors["learned rotation"] < 0.9 * errors["random rotation"]
