"""The backend for DTensor parameters. Other modules reach it only through `space.factory`.

Each rank works on its own columns of the rows g, s, y and u, with the same kernels as a single
process uses. The ranks add up their inner products.
"""
