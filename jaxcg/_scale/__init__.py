"""The learned scale: a preconditioner that a solve learns from its own steps.

`scale.py` holds its state and `learning.py` updates it. The other modules provide the coarse levels
of grids and meshes, which docs/levels.md explains.
"""
