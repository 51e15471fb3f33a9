"""Equalities and inequalities on top of the manifolds, by an augmented Lagrangian."""
