"""The Riemannian Hessian, as a matrix or by its products, for all who need it."""
