"""Chooses how a product does its work. No other module knows of the compiled loops."""

from torch import Tensor

from .fused import fuse
from .product import Product


def make_product(parameters: list[Tensor], transport: str, maximize: bool) -> Product:
    plain = Product(parameters, transport, maximize)
    return fuse(plain) or plain
