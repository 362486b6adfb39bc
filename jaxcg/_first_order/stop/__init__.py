"""When a first-order solve is over. `seam.py` has the interface, and `stages.py` the default."""
