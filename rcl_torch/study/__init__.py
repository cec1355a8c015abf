"""`estimate_ate`, its plan, and the `Study` that it returns."""
