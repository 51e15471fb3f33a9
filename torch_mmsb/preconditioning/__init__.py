"""The directions under a preconditioner, one kind in each file, and the choice among them."""
