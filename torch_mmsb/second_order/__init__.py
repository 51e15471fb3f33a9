"""The Riemannian Hessian as an operator, which `argmin` and `inverse_hessian` share."""
