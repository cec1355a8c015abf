"""Average treatment effects by Robust Causal Learning."""

__version__ = "0.1.0"
