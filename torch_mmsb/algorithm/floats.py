"""Arithmetic on floats for the path of every iteration.

A closure leaves the processor's caches cold, and there a call of `min`, `max` or `sum` costs
about as much as a pass over a small tensor.
"""

from operator import mul


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def slope_and_square(gram: list[list[float]], coefficients: list[float]) -> tuple[float, float]:
    """⟨g, η⟩ and ⟨η, η⟩, for the η that has these coefficients of g, s₁, y₁, …"""
    if len(gram) == 3:
        ((gg, gs, gy), (_, ss, sy), (_, _, yy)), (a, b, c) = gram, coefficients
        slope = a * gg + b * gs + c * gy
        return slope, a * slope + b * (a * gs + b * ss + c * sy) + c * (a * gy + b * sy + c * yy)
    products = [sum(map(mul, row, coefficients)) for row in gram]
    return products[0], sum(map(mul, products, coefficients))
