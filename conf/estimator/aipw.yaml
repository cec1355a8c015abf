# Augmented inverse propensity weighting: the same formula as dml.
name: aipw
