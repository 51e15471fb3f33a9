"""All of `fit`: rows, sampling, the schedule of batch sizes, momentum and averaging."""
