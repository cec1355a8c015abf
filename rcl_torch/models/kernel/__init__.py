"""A Gaussian process for the outcome, in weight space, so that its cost is linear in the rows."""
