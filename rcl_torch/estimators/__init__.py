"""From per-row predictions to arm means and their covariance. Needs torch alone."""
