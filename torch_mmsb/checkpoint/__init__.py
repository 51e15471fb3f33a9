"""What a line-search optimizer saves, and the migrations from older formats."""
