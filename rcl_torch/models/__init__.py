"""Learners of the outcome model g and the propensity π."""
