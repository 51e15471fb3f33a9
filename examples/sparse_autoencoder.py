"""Train a sparse autoencoder with unit atoms on a language model's activations, in a plain loop.

Each token's activation is written as a mix of a few atoms. The atoms must have unit length, or they
could grow while their coefficients shrink. Adam gets three rates, and `RiemannianSOAP` gets none.
"""

from pathlib import Path
from pydoc_data.topics import topics

import geoopt
import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm.auto import tqdm
from transformers import AutoModel, AutoTokenizer

from torch_mmsb import RiemannianSOAP, constrain

MODEL, BLOCK = "sentence-transformers/all-MiniLM-L6-v2", 3
TOKENS, HELD_OUT, CONTEXT = 16_384, 2048, 64
ATOMS, ACTIVE = 512, 16
STEPS, BATCH = 300, 256
ADAM_RATES = (0.01, 0.03, 0.1)


class SparseAutoencoder(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.encoder = nn.Linear(width, ATOMS)
        self.atoms = constrain(nn.Embedding(ATOMS, width), "weight", geoopt.Sphere())
        with torch.no_grad():
            self.encoder.weight.copy_(self.atoms.weight)

    def forward(self, x):
        """The share of the variance that the strongest atoms leave unexplained."""
        codes = self.encoder(x).relu()
        strongest = codes.topk(ACTIVE)
        sparse = torch.zeros_like(codes).scatter(1, strongest.indices, strongest.values)
        return (sparse @ self.atoms.weight - x).square().mean()


def train(name, make_optimizer):
    torch.manual_seed(0)
    model, curve = SparseAutoencoder(rows.shape[1]), {}
    optimizer, scheduler = make_optimizer(model.parameters())
    for step in tqdm(range(1, STEPS + 1), name):
        optimizer.zero_grad()
        model(rows[torch.randint(TOKENS, (BATCH,))]).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        if step % 20 == 0:
            curve[step] = model(held_out).item()
    return model, curve


def soap(parameters):
    return RiemannianSOAP(parameters, total_steps=STEPS), None


def adam(parameters, rate):
    optimizer = geoopt.optim.RiemannianAdam(parameters, lr=rate)
    return optimizer, torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)


torch.manual_seed(0)
text = " ".join(" ".join(topics[name] for name in sorted(topics)).split())
tokens = AutoTokenizer.from_pretrained(MODEL)(text[:150_000], verbose=False).input_ids
with torch.no_grad():
    passages = torch.tensor(tokens[: TOKENS + HELD_OUT]).view(-1, CONTEXT)
    passages = passages[torch.randperm(len(passages))]
    network = AutoModel.from_pretrained(MODEL, num_hidden_layers=BLOCK)
    x = network(passages).last_hidden_state.flatten(0, 1)
x = x - x.mean(0)
rows, held_out = (x / x.std()).split([TOKENS, HELD_OUT])

model, ours = train("RiemannianSOAP", soap)
curves = {"RiemannianSOAP": ours}
for rate in ADAM_RATES:
    name = f"RiemannianAdam, lr={rate}"
    _, curves[name] = train(name, lambda parameters, rate=rate: adam(parameters, rate))

for name, curve in curves.items():
    print(f"{name} leaves {curve[STEPS]:.1%} of the held-out variance unexplained")
    plt.plot(curve.keys(), curve.values(), label=name, linewidth=2.5 if curve is ours else 1)
plt.xlabel("steps")
plt.ylabel("unexplained share of the held-out variance")
plt.legend()
Path("out").mkdir(exist_ok=True)
plt.savefig("out/sparse_autoencoder.png", dpi=120)
print("saved out/sparse_autoencoder.png")

assert ours[STEPS] < 1.05 * min(curve[STEPS] for curve in curves.values())
assert (model.atoms.weight.norm(dim=1) - 1).abs().max() < 1e-5
