"""The docstring of an optax factory, put together from those of its method and of `optimizer`.

A method's docstring has a summary that names the method, then a description with the formula. Of
its sections, "Args" and "References" are taken over.
"""

import inspect
import re

from jaxcg._training.optimizer import optimizer
from jaxcg.methods._automatic import by_size
from jaxcg.methods._table import resolve_method

_NOTATION = """\
In the notation of all methods, `g` is the gradient, `p` the previous gradient, `d` the direction,
`s` the last step, and `y = g − p` the change of gradient."""

_USAGE = """\
A line search takes the place of a learning rate, so the optimizer needs the loss as `value_fn`.
While the loss changes from update to update, as on minibatches, one rule takes the place of every
method. `jaxcg.optimizer` describes that rule and the arguments of `update`."""

_EXAMPLE = """\
    >>> import jax, jax.numpy as jnp, jaxcg, optax
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
    >>> opt = jaxcg.{factory}(value_fn=loss)
    >>> x = jnp.zeros(2)
    >>> state = opt.init(x)
    >>> for _ in range(8):
    ...     updates, state = opt.update(jax.grad(loss)(x), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x.round(2))
    [1. 2.]"""


def factory_docstring(factory: str) -> str | None:
    """Return the docstring for the factory of this name, or None where `python -OO` strips them."""
    if optimizer.__doc__ is None:
        return None
    _, method = resolve_method(factory)
    is_auto = method is None  # It has no object, and no formula.
    text, own = _split(by_size if is_auto else method)
    _, shared = _split(optimizer)
    summary, _, description = text.partition("\n\n")
    # A factory takes all the arguments of `optimizer` that follow `method`.
    settings = shared["Args"][shared["Args"].index("    line_search:") :]
    sections = {
        "Args": f"{own['Args']}\n{settings}" if "Args" in own else settings,
        "Returns": shared["Returns"],
        "Example": _EXAMPLE.format(factory=factory),
        "References": own.get("References"),
    }
    paragraphs = [
        f"{summary.removesuffix('.')}, as an optax optimizer.",
        description,
        None if is_auto else _NOTATION,
        _USAGE,
        *(f"{heading}:\n{body}" for heading, body in sections.items() if body),
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _split(documented: object) -> tuple[str, dict[str, str]]:
    """Return the text of a docstring before its first section, and the sections by heading."""
    docstring = inspect.getdoc(documented) or ""
    text, *rest = re.split(r"\n\n(Args|Returns|Raises|Example|References|See Also):\n", docstring)
    return text, dict(zip(rest[::2], rest[1::2], strict=True))
