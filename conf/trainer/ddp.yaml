# One fit over several processes, each with its share of every batch.
defaults: [default, _self_]
strategy: ddp
devices: 2
