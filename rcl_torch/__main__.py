"""`python -m rcl_torch` is the command `rcl-torch`."""

from rcl_torch.cli import main

if __name__ == "__main__":
    main()
