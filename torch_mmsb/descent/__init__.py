"""Algorithm 1 and the line search. They reach tensors through a `Space`."""
