"""Diagnostics, and a result as text, plots, a page and files. Imports no torch."""
