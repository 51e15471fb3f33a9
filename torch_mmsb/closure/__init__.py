"""Calls of the user's code, and agreement among the ranks."""
