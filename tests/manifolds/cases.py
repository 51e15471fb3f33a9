"""Every manifold class that geoopt exports, ours, and some of a user's own."""

import geoopt
import torch

from torch_mmsb import manifolds
from torch_mmsb.manifolds.placement import nearest_point
from torch_mmsb.space.product import Product


class Positive(geoopt.Manifold):
    """Positive numbers with the metric uv/x²."""

    name, ndim, reversible = "Positive", 0, False

    def retr(self, x, u):
        return x * (u / x).exp()

    expmap = retr

    def inner(self, x, u, v=None, *, keepdim=False):
        return u * (u if v is None else v) / x**2

    def proju(self, x, u):
        return u

    def projx(self, x):
        return x.abs()

    def egrad2rgrad(self, x, u):
        return u.mul_(x**2)

    def _check_point_on_manifold(self, x, **tolerances):
        return bool((x > 0).all()), "not positive"

    def _check_vector_on_tangent(self, x, u, **tolerances):
        return True, None


class PositiveWithLog(Positive):
    def logmap(self, x, y):
        return x * (y / x).log()


class PolarFrames(geoopt.EuclideanStiefel):
    """A changed retraction, through an SVD whose derivative is singular at u = 0."""

    def retr(self, x, u):
        return self.projx(x + u)


def _product():
    return geoopt.ProductManifold(
        (geoopt.Sphere(), 3),
        (geoopt.Scaled(geoopt.PoincareBall(), 2.0), 2),
        (geoopt.Stiefel(), (3, 2)),
        (geoopt.Euclidean(), ()),
    )


_SPAN = torch.randn(5, 3, generator=torch.Generator().manual_seed(0))
_B = (_SPAN @ _SPAN.T / 4 + torch.eye(5)).double()

CASES = {
    "Euclidean": (lambda: geoopt.Euclidean(1), (3, 4)),
    "Sphere": (geoopt.Sphere, (5,)),
    "Oblique": (geoopt.Sphere, (2, 3, 4)),
    "SphereExact": (geoopt.SphereExact, (3, 4)),
    "SphereIntersection": (lambda: geoopt.Sphere(intersection=_SPAN), (2, 5)),
    "SphereComplement": (lambda: geoopt.Sphere(complement=_SPAN[:, :2]), (5,)),
    "CanonicalStiefel": (geoopt.Stiefel, (6, 3)),
    "EuclideanStiefel": (geoopt.EuclideanStiefel, (2, 5, 2)),
    "EuclideanStiefelExact": (geoopt.EuclideanStiefelExact, (5, 3)),
    "PoincareBall": (lambda: geoopt.PoincareBall(0.7), (4, 3)),
    "PoincareBallExact": (geoopt.PoincareBallExact, (3,)),
    "Stereographic": (lambda: geoopt.Stereographic(0.0), (4, 3)),
    "StereographicExact": (lambda: geoopt.StereographicExact(-0.5), (4, 3)),
    "SphereProjection": (geoopt.SphereProjection, (4, 3)),
    "SphereProjectionExact": (geoopt.SphereProjectionExact, (4, 3)),
    "Lorentz": (lambda: geoopt.Lorentz(2.0), (3, 4)),
    "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite, (2, 3, 3)),
    "BirkhoffPolytope": (geoopt.BirkhoffPolytope, (2, 4, 4)),
    "UpperHalf": (geoopt.UpperHalf, (2, 3, 3)),
    "BoundedDomain": (geoopt.BoundedDomain, (2, 3, 3)),
    "Scaled": (lambda: geoopt.Scaled(geoopt.Sphere(), 3.0), (2, 4)),
    "ProductManifold": (_product, (2, 12)),
    "StereographicProductManifold": (
        lambda: geoopt.StereographicProductManifold(
            (geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 3)
        ),
        (2, 5),
    ),
    "ComplexSphere": (geoopt.Sphere, (2, 4)),
    "ComplexStiefel": (geoopt.Stiefel, (5, 3)),
    "SpecialOrthogonal": (manifolds.SpecialOrthogonal, (2, 3, 3)),
    "Unitary": (manifolds.Unitary, (2, 3, 3)),
    "Grassmann": (manifolds.Grassmann, (2, 5, 2)),
    "ComplexGrassmann": (manifolds.Grassmann, (5, 2)),
    "GeneralizedStiefel": (lambda: manifolds.GeneralizedStiefel(_B), (2, 5, 2)),
    "ComplexGeneralizedStiefel": (lambda: manifolds.GeneralizedStiefel(_B), (5, 2)),
    "FixedRank": (lambda: manifolds.FixedRank(2), (2, 6, 5)),
    "ComplexFixedRank": (lambda: manifolds.FixedRank(2), (3, 5)),
    "HermitianPositiveDefinite": (manifolds.HermitianPositiveDefinite, (2, 3, 3)),
    "Box": (lambda: manifolds.Box(-1, torch.tensor([1, 2, 3, torch.inf])), (3, 4)),
    "Simplex": (manifolds.Simplex, (3, 4)),
    "Positive": (Positive, (2, 3)),
    "PositiveWithLog": (PositiveWithLog, (2, 3)),
    "PolarFrames": (PolarFrames, (5, 2)),
}
COMPLEX = {"UpperHalf", "BoundedDomain", "Unitary", "HermitianPositiveDefinite"}
COMPLEX |= {name for name in CASES if name.startswith("Complex")}
NO_INVERSE = {"BirkhoffPolytope", "Positive", "PolarFrames", "FixedRank", "ComplexFixedRank"}


def random_parameter(name, dtype=torch.float64):
    make, shape = CASES[name]
    manifold = make()
    values = 0.2 * torch.randn(shape, dtype=dtype.to_complex() if name in COMPLEX else dtype)
    if name == "UpperHalf":
        values = values + 1j * torch.eye(3)
    elif name.endswith("PositiveDefinite"):
        values = values + torch.eye(3)
    elif name.endswith("FixedRank"):
        values = values + 2 * torch.eye(*shape[-2:]) * (torch.arange(shape[-1]) < 2)
    elif name == "Simplex":
        values = values.softmax(-1)
    elif name in ("BirkhoffPolytope", "Positive", "PositiveWithLog"):
        values = (3 * values).exp()
    return geoopt.ManifoldParameter(nearest_point(values, manifold, name)[0], manifold=manifold)


def nearest_problem(name, dtype):
    """A weighted distance to a point of the manifold, which is therefore the answer."""
    x, answer = random_parameter(name, dtype), random_parameter(name, dtype).detach()
    weights = 1 + 0.2 * torch.rand(x.shape, dtype=dtype)
    weights = weights.mean(-1, keepdim=True) if name.endswith("Grassmann") else weights
    return x, answer, lambda: (weights * gap(x, answer).abs().square()).sum()


def gap(x, answer):
    """Their difference. That of two subspaces is the one of their projectors."""
    if isinstance(x.manifold, manifolds.Grassmann):
        return x @ x.mH - answer @ answer.mH
    return x - answer


def aimed(parameters, transport="differentiated"):
    """A product at these parameters and their gradients, with u along a random tangent vector."""
    product = Product(parameters, transport)
    pairs = {p: torch.randn((2, 1, *p.shape), dtype=p.dtype) for p in parameters}
    product.load(*({p: pair[side] for p, pair in pairs.items()} for side in (0, 1)))
    product.start(True)
    gram = product.adopt_pair()
    product.aim([0.0, gram[1][1] ** -0.5])
    return product, gram[0][1] * gram[1][1] ** -0.5
