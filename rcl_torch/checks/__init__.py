"""From a study's evidence to findings."""
