"""States that earlier releases wrote still open. Never rewrite a file in `states/`.

Each holds the flattened state after three steps, and under "then" the point three steps later.
Running this file with JAX_ENABLE_X64=1 writes those of the current format that are missing.
"""

import jax
import numpy as np
import pytest
from common import ROOT, logistic_problem, train

import jaxcg

LOSS, START = logistic_problem()
FOLDER = ROOT / "tests" / "states"
CASES = {
    "mls": {"method": "mls", "preconditioner": lambda x, v: v / np.arange(1, 9)},
    "bb": {"method": "bb", "line_search": "nonmonotone"},
    "lbfgs": {"method": jaxcg.methods.LBFGS(3)},
    "auto": {},
}


def flatten(tree):
    entries = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): v for path, v in entries}


def nest(flat):
    tree = {}
    for path, leaf in flat.items():
        *parents, name = path.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = leaf
    return tree


@pytest.mark.parametrize("case", CASES)
def test_format_1(case):
    with np.load(FOLDER / f"format1_{case}.npz") as file:
        stored = nest(dict(file))
    result = jaxcg.minimize(LOSS, START, maxiter=3, state=stored["solver"], **CASES[case])
    assert result.nit == 6
    np.testing.assert_allclose(result.x, stored["then"]["solver"], atol=1e-9)

    opt, saved = jaxcg.optimizer(**CASES[case]), flatten(stored["optimizer"])
    template = opt.init(START)
    assert flatten(template).keys() == saved.keys()
    state = jax.tree.unflatten(jax.tree.structure(template), map(saved.get, flatten(template)))
    path = train(opt, LOSS, stored["params"], 3, state)[0]
    np.testing.assert_allclose(path[-1], stored["then"]["optimizer"], atol=1e-9)


if __name__ == "__main__":
    for case, options in CASES.items():
        first, whole = (jaxcg.minimize(LOSS, START, maxiter=k, **options) for k in (3, 6))
        (path, _, state), (longer, *_) = (
            train(jaxcg.optimizer(**options), LOSS, START, k) for k in (3, 6)
        )
        then = {"solver": whole.x, "optimizer": longer[-1]}
        stored = {"solver": first.state, "optimizer": state, "params": path[-1], "then": then}
        target = FOLDER / f"format{first.state['format']}_{case}.npz"
        if not target.exists():
            np.savez_compressed(target, **flatten(stored))
