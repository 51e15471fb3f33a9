"""The formulas of one family of manifolds a file, and all knowledge of geoopt."""
