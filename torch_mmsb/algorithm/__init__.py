"""Algorithm 1, the line search and the verdicts. They see numbers, and no tensor."""
