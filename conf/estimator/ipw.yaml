# Inverse propensity weighting.
name: ipw
