# A GPU if there is one and the job is large enough to gain from it, else the CPU. See docs/scaling.md.
accelerator: auto # auto, cpu, gpu, cuda or mps
devices: 1 # a count, or [1] for the second GPU
num_nodes: 1 # machines that share one fit
strategy: auto # or ddp
precision: 32-true # or bf16-mixed, or 16-mixed
gradient_clip_val: null # as in Lightning's Trainer; null for no clipping
gradient_clip_algorithm: null # norm or value; null is norm
accumulate_grad_batches: null # batches in one step; null is 1
threads: null # null takes one CPU thread for small jobs, and all for large ones
resident: null # whether the table stays on the device; null: if it fits
checkpoints: null # a folder; the same command then resumes where it was interrupted
