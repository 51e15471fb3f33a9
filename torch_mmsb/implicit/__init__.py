"""The gradient through a minimum, for `argmin`."""
