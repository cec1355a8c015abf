# Direct regression: the outcome model alone. It is not "doubly robust", and has no interval.
name: dr
