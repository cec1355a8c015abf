"""Reading tables, encoding them, and the built-in data sets. Imports no torch."""
