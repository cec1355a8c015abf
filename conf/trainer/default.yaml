# A GPU if there is one and the job is large enough to gain from it, else the CPU. See docs/scaling.md.
accelerator: auto
devices: 1 # a count, or [1] for the second GPU
num_nodes: 1
strategy: auto
precision: 32-true # or bf16-mixed
threads: null # null takes one CPU thread for small jobs, and all for large ones
resident: null # whether the table stays on the device; null: if it fits
checkpoints: null # a folder; the same command then resumes where it was interrupted
