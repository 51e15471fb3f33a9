"""The operations that formulas use, for torch and for NumPy."""
