# 11,400 pairs of twins, of which one each is seen.
name: twins
replication: 1 # 1 or more
