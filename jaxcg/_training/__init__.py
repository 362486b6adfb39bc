"""The optax form of every method.

`optimizer.py` speaks optax's protocol, and hands each update to `update.py`. That follows the
method while the loss is fixed (`fixed_loss.py`), and the minibatch rule while it changes
(`minibatch.py`). `regime.py` tells which is the case.
"""
