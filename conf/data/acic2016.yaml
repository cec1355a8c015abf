# 4,802 rows with simulated treatment and outcomes.
name: acic2016
replication: 1 # 1 to 5
