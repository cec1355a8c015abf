# The paper's three-arm design. Needs no download.
name: simulation
rows: 5000 # of the table
dimension: 5 # the number of covariates
confounding_ratio: 1.0 # the share of the covariates that affect the treatment
strength: 8.0 # how strongly they do; the paper has 1
assignment: sample # or argmax, as in the paper: the arms then do not overlap
seed: 0 # draws the rows
coefficient_seed: 0 # draws the population
