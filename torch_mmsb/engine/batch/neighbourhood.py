"""Measurements around the accepted points of the problems that have stalled."""

import numpy as np
from torch import Tensor

from ...arrays.numbers import Flag, Number
from ..neighbourhood import Neighbourhood, times
from .product import BatchProduct


class BatchNeighbourhood(Neighbourhood):
    def __init__(self, product: BatchProduct, doubted: Flag) -> None:
        self._product, self._doubted = product, doubted
        self.longest_step = product.longest_step
        self._u = product.here.g

    def gradient(self) -> Tensor:
        return self._product.here.g

    def entries(self) -> Tensor:
        return self._product.entries()

    def covector(self, trial: bool) -> Tensor:
        place = self._product.trial if trial else self._product.here
        return self._product.covector(place.g, place)

    def aim(self, row: Tensor) -> tuple[Number, Number]:
        row, slope, norm = self._product.confine(row)
        self._u = times(1 / norm, row).nan_to_num(0, 0, 0)
        return slope, norm

    def direction(self) -> Tensor:
        return self._u

    def extent(self) -> Number:
        return self._product.extent(self._u)

    def slope_terms(self) -> Number:
        return self._product.slope_terms()

    def at(self, step: Number) -> tuple[Number, Number]:
        product = self._product
        reached = product.move(self._u, step, self._doubted & (step < self.longest_step))
        product.objective.evaluate()
        return product.read(reached)

    def at_rest(self) -> Number:
        product = self._product
        product.move(self._u, np.zeros(len(self._u)), self._doubted)
        product.undo(self._doubted)
        product.objective.evaluate()
        return product.read(self._doubted)[0]
