"""The Lightning modules and their layers."""
