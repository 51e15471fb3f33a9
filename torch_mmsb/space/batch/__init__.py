"""The space of many independent problems. Each problem is one row of every array."""
