# Training curves in output_dir/logs, as metrics.csv.
name: csv
