"""Approximations of the inverse Hessian, and the metric that they give the directions."""
