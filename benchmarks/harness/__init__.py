"""What the commands share: meters, the peers and their settings, and reports."""
