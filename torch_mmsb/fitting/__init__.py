"""The internals of `fit`: its data, its batches, its budget and its two stages."""
