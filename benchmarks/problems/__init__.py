"""The problems that the commands solve."""
