"""Chooses how a product does its work. No other module knows of the compiled loops."""

from torch import Tensor

from .fused import fuse
from .product import Product


def make_product(parameters: list[Tensor], transport: str, capacity: int) -> Product:
    plain = Product(parameters, transport)
    return (fuse(plain) if capacity == 1 else None) or plain
