"""A data set as a source of fixed batches, and the mean loss over one of them."""
