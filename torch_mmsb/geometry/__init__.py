"""All tensor work, and all knowledge of geoopt."""

from .buffers import Pairs
from .parameters import ROUNDING_ULPS, manifold_parameter, nearest_point, obstacle
from .product import Gram, Product
from .registry import manifold_of
from .transports import TRANSPORTS

__all__ = [
    "ROUNDING_ULPS",
    "TRANSPORTS",
    "Gram",
    "Pairs",
    "Product",
    "manifold_of",
    "manifold_parameter",
    "nearest_point",
    "obstacle",
]
