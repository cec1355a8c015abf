"""Trees, logistic regression, and pairs of a separate outcome model and propensity model."""

PAIRS = tuple(f"{g}_{pi}" for g in ("lasso", "rf", "mlp") for pi in ("lr", "rf", "mlp"))
"""The paper's nine, named outcome model first."""
