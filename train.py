"""Estimate a treatment effect. `python train.py --help` lists the choices."""

from rcl_torch.cli import main

if __name__ == "__main__":
    main()
