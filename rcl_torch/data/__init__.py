"""The built-in data sets and simulations. Imports no torch."""
