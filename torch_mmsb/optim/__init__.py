"""The `torch.optim` interface: options, groups, and the one solver."""
