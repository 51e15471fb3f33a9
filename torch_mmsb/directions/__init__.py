"""The kinds of search direction, one in each file, and the choice among them."""
