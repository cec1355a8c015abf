# A GPU if there is one, else the CPU. See docs/scaling.md.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true # or bf16-mixed
threads: null # null takes one CPU thread for small jobs, and all for large ones
resident: null # whether the table stays on the device; null: if it fits
