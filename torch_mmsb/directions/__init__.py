"""How a run finds its search directions: one kind a file, and the choice among them."""
