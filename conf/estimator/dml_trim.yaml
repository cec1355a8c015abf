# Double machine learning with propensities clipped to [0.01, 0.99].
name: dml_trim
