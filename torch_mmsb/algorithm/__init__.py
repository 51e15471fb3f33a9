"""Algorithm 1, the line search and the stopping tests. They reach tensors through a `Space`."""
