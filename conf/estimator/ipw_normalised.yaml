# Inverse propensity weights that add up to 1 in each arm.
name: ipw_normalised
