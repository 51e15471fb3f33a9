"""The backend for DTensor parameters. `engine.factory` is the only way in.

The ranks among which the parameters are split each work on their own columns of the rows g, s, y
and u, with the kernels of one process, and add up their inner products.
"""
