"""rcl-torch and its peers on the same data. `python -m benchmarks --help` lists the runs."""
