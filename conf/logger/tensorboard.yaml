# Training curves in output_dir/logs, for TensorBoard. Needs the package tensorboard.
name: tensorboard
