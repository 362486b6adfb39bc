"""L1 penalties: a layer that turns one into a smooth problem with bounds."""
