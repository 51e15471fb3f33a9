"""Where released pickles look for `MatrixView`."""
