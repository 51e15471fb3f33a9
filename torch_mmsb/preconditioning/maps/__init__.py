"""Linear maps that approximate the inverse Hessian."""
