"""Numerical primitives that the estimators and the models share. None knows of arms or outcomes."""
