# 747 infants with simulated outcomes.
name: ihdp
replication: 1 # 1 to 1000
