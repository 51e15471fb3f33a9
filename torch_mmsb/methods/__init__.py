"""The direction rules. Each file holds one rule and its public optimizer."""
