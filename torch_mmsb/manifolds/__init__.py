"""The manifolds that geoopt lacks. Each is a `geoopt.Manifold`, with leading axes as a batch."""

from .box import Box
from .fixed_rank import FixedRank
from .generalized_stiefel import GeneralizedStiefel
from .grassmann import Grassmann
from .positive_definite import HermitianPositiveDefinite
from .simplex import Simplex
from .special_orthogonal import SpecialOrthogonal
from .unitary import Unitary

__all__ = [
    "Box",
    "FixedRank",
    "GeneralizedStiefel",
    "Grassmann",
    "HermitianPositiveDefinite",
    "Simplex",
    "SpecialOrthogonal",
    "Unitary",
]
