"""The tuned constants of the first-order loop. Those of the stops are in `stop/constants.py`."""

# --- Stalls ---

# After a failed search comes one along `−g`. If that fails too, the run has stalled.
MOST_FAILED_SEARCHES = 2
# A gradient that has fallen to this share of its first norm was the right one, so what stalls the
# run is precision.
CONVINCING_FALL = 1e-3

# --- The range of floating-point numbers ---

# A norm within this power of the number range can be squared, with room for a preconditioner.
SQUARABLE_EXPONENT = 0.4
# A loss that has fallen far is unbounded once a squared length exceeds this power of the largest
# number, since it will soon overflow.
OVERFLOW_EXPONENT = 0.9

# --- Resuming ---

# A leap's bound on its error is rough, so a resumed value may miss it by this factor.
LEAP_ERROR_MARGIN = 100
