"""Products with the Hessian from differences of gradients, where autograd has none to give."""

import numpy as np
from torch import Tensor

from ..closure.errors import is_numerical
from .calls import Calls, Sample

# The steps to try, as multiples of the one that suits a well-scaled loss. The first is nearly
# always enough. The others serve an entry that is far from zero, or very near it, in units of its
# own error.
LADDER = (1.0, 1e-2, 1e2, 1e-4, 1e4, 1e-7, 1e7)
AGREEMENT = 0.02  # A curvature that no two steps agree on to this share is rounding error.


class Differences(Calls):
    """Serves one problem. `eps` is the machine epsilon of its calls."""

    eps: float

    def sample(self, points: list[Tensor], directions: np.ndarray | None = None) -> Sample:
        here = super().sample(points)
        if directions is None:
            return here
        products = [self._product(points, direction) for direction in directions[0]]
        return here._replace(products=np.reshape(products, directions.shape))

    def _product(self, points: list[Tensor], direction: np.ndarray) -> np.ndarray:
        """Richardson's extrapolation from the two steps that agree best on the curvature."""
        if not direction.any():
            return direction
        extent = abs(direction) @ abs(self.joined(points)[0]) or np.linalg.norm(direction)
        usual = self.eps ** (1 / 3) * extent / (direction @ direction)
        best, least = None, AGREEMENT
        for step in (usual * multiple for multiple in LADDER):
            near, far = (self._central(points, direction, h) for h in (step, 2 * step))
            with np.errstate(all="ignore"):
                gap = abs(direction @ (near - far)) / abs(direction @ near)
            if gap < least:
                best, least = (4 * near - far) / 3, gap
            if least <= self.eps**0.5:
                break
        return self._central(points, direction, usual) if best is None else best

    def _moved(self, points: list[Tensor], change: np.ndarray) -> list[Tensor]:
        return [x + u[0] for x, u in zip(points, self.stacks(change[None, None]), strict=True)]

    def _central(self, points: list[Tensor], direction: np.ndarray, step: float) -> np.ndarray:
        try:
            ahead, behind = (
                Calls.sample(self, self._moved(points, h * direction)).gradient[0]
                for h in (step, -step)
            )
        except Exception as error:
            if not is_numerical(error):
                raise
            return np.full_like(direction, np.nan)
        return (ahead - behind) / (2 * step)
