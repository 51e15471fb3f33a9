"""The Hessian of a sum of small terms over indexed rows, as a sparse matrix and its factor."""
