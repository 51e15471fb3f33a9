"""One direction rule a file, each with its public optimizer."""
