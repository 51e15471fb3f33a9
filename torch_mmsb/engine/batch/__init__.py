"""Many independent problems, each a row of every array."""
