"""The `torch.optim` interface: options, groups, checkpoints, and one step."""
