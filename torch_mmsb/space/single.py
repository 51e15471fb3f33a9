"""The space of one problem, whose numbers are floats."""

import math

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Flag, Gram, Number
from ..arrays.ops import Array, TorchOps, as_real, as_torch
from ..closure.objective import Objective
from ..curvature.meter import Meter
from ..distributed.shards import local
from ..manifolds.kernel import Kernel
from .base import Space, edge_rows
from .buffers import Buffer
from .flat import Matrices
from .product import Product


class SingleSpace(Space):
    """A loaded `Product` together with its loss. All ranks get the same numbers from it."""

    everyone, index = True, np.zeros(1, int)

    def __init__(self, product: Product, objective: Objective) -> None:
        self.product, self.objective = product, objective
        self.meter = Meter(objective, product.parameters)
        self.ops = product.flat.ops
        self.entries_count = sum(parameter.numel() for parameter in product.parameters)
        self.eps = max(product.eps, objective.eps)
        self.longest_step, self.smooth = product.longest_step, not product.has_edges
        self._agree = objective.agree
        self._loss = self._trial_loss = math.nan
        self._avoids_edges = self._changes_metric = False

    def layout(self) -> list[Matrices]:
        return self.product.flat.layout()

    def kernels(self) -> list[Kernel]:
        return self.product.flat.kernels()

    def owners(self, flags: Tensor) -> list[Tensor]:
        rows = self.ops.view(flags[None].to(as_torch(self.rows()).dtype))
        columns = self.product.flat.unpack(rows, Buffer.scatter_coordinates)
        return [p for p, own in columns.items() if self.objective.anyone(bool(local(own).any()))]

    def _edge_rows(self) -> np.ndarray:
        blocks = self.product.flat.blocks
        rows = (edge_rows(block.kernel, block.x, block.gradient()) for block in blocks)
        return np.hstack([TorchOps.numbers(as_real(own.reshape(len(own), -1))) for own in rows])

    def grain(self) -> float:
        kernels = (
            float(block.kernel.grain(block.x).max())
            for block in self.product.blocks
            if block.curved
        )
        own = max(self.eps, self.objective.coarsest_eps, *kernels)
        return float(self.ops.greatest(torch.tensor(own, dtype=torch.float64, device="cpu")))

    def is_beyond_dtype(self) -> bool:
        losses = (b.kernel.precision_loss(as_torch(b.x)) for b in self.product.blocks if b.curved)
        return self.objective.anyone(any(loss and loss.fatal.any() for loss in losses))

    def start(self, loss: Number, paired: bool) -> tuple[Number, Gram]:
        gram = self._agree(self.product.start(paired))
        self._loss = float(loss)
        return loss if math.isfinite(gram[0][0]) else math.nan, gram

    def adopt_pair(self) -> Gram:
        return self._agree(self.product.adopt_pair())

    def aim(
        self, problems: Flag, coefficients: list[Number], slope: Number, norm: Number
    ) -> tuple[Number, Number]:
        weights = [float(coefficient / norm) for coefficient in coefficients]
        self.product.aim(weights)
        if self.smooth:
            return slope, norm
        kept_slope, kept_norm = self.aim_along(problems, self.direction())
        return kept_slope * norm, kept_norm * norm

    def aim_along(self, problems: Flag, row: Array, releases: bool = False) -> tuple[float, float]:
        self._avoids_edges = False
        slope, norm = self._agree(self.product.aim_along(row, releases))
        return slope, norm

    def at(self, problems: Flag, step: Number) -> tuple[float, float]:
        product, objective, step = self.product, self.objective, float(step)
        objective.require_call()
        if not (step < math.inf and self._agree(product.move(step))):
            return math.nan, math.nan
        if self._avoids_edges:
            product.pull_inside()
        loss = self._trial_loss = objective.at_trial(product.undo)
        slope = self._agree(product.slope()) if math.isfinite(loss) else math.nan
        if not (self.smooth or self._avoids_edges or math.isfinite(slope)):
            self._avoids_edges = True  # The loss may be undefined only on the edge itself.
            if self._agree(product.pull_inside()):
                return self.at(problems, step)
        if not self.smooth and math.isfinite(slope):
            slope = max(slope, self._agree(product.unclamped_slope()))
        if product.can_change_metric:
            # One long step in the wrong metric can ruin the point. So if the metric should change,
            # a slope of zero is reported, which ends the line search here.
            self._changes_metric = loss < self._loss and self._agree(product.prefers_alternative())
        return loss, 0.0 if self._changes_metric else slope

    def at_rest(self, problems: Flag) -> float:
        self.retreat(problems)
        return self.objective.evaluate()

    def accept(self, problems: Flag, step: Number) -> Gram:
        product, self._loss = self.product, self._trial_loss
        gram = product.accept(float(step))
        self.renewed, self._changes_metric = bool(self._changes_metric), False
        if self.renewed:
            product.use_alternative()
            gram = [[product.restart()[0][0], *gram[0][1:]], *gram[1:]]
        return self._agree(gram)

    def retreat(self, problems: Flag) -> None:
        if problems and self.product.at_trial:
            self.product.undo()
            self.objective.clear_gradients()  # The gradients belong to the trial point.

    def rows(self) -> Array:
        return self.product.rows()

    def direction(self) -> Array:
        return self.product.flat.direction()

    def entries(self) -> Array:
        self.product.rows()  # This makes a product finish any work that it has deferred.
        return self.product.flat.entries()

    def covectors(self, rows: Array) -> Array:
        return self.product.flat.covectors(rows)

    def vectors(self, rows: Array) -> Array:
        return self.product.flat.vectors(rows)

    def project(self, rows: Array) -> Array:
        return self.product.flat.project(rows)

    def rows_of(self, vectors: np.ndarray) -> Array:
        return self.product.flat.pack(self.meter.stacks(vectors))

    def without_padding(self, row: Array) -> Array:
        return self.product.flat.without_padding(row)

    def trial_covector(self) -> Array:
        flat = self.product.flat
        return flat.covectors(flat.read_gradient()[None], at_trial=True)[0]

    def extent(self) -> float:
        return self._agree(self.product.extent())
