"""Fitting networks to all folds."""
