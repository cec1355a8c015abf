# Quitting smoking, and weight gain.
name: nhefs
