"""All tensor work, and all knowledge of geoopt."""

from .buffers import Gram, Pairs
from .parameters import ROUNDING_ULPS, manifold_parameter, nearest_point, obstacle
from .product import Product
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
