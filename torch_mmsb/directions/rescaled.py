"""A rule under Kronecker factors M alone, for a problem too large to keep a history of pairs."""

from ..algorithm.rule import Rule
from ..arrays.ops import Array
from ..engine.space import Space
from ..preconditioners.secant import SecantScaling
from .preconditioned import Preconditioned


class Rescaled(Preconditioned):
    """P is γM with γ = ⟨s, y⟩/⟨y, My⟩. The rule needs My anyway, so γ costs no further product."""

    _preconditioner: SecantScaling

    def __init__(self, space: Space, rule: Rule, scaling: SecantScaling) -> None:
        super().__init__(space, rule, scaling)

    def _images(self, rows: Array) -> Array:
        return self._preconditioner.rescale(rows, self._preconditioner.apply(rows))
