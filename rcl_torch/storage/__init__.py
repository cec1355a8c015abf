"""Saved studies: one safetensors file, with no pickle and no code in it."""
