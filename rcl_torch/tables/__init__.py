"""A user's file or frame as an encoded sample. Imports no torch."""
