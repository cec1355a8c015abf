"""A Gaussian process, as a Bayesian linear regression on features. Start at fit.py."""
