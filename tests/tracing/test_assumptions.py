"""What the package assumes of JAX beyond its documented behaviour, one assumption to a test.

Run this file first on a new release of JAX. It takes seconds, and compiles next to nothing.
Each test's docstring names the code that has to change if it fails.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.extend.core import Jaxpr, Literal, Primitive, Var
from jax.interpreters import batching, mlir, partial_eval

from jaxcg._base import shards
from jaxcg._problem.placement import batch_size
from jaxcg._tracing.couplings import INDEX_OPERANDS
from jaxcg._tracing.fingerprint import fingerprint
from jaxcg._tracing.jaxprs import CALLS, equations, inner_jaxprs, is_mutable, name_of
from jaxcg._tracing.rearranging import REARRANGING

X, TABLE, ROWS = np.arange(1.0, 4), np.ones((5, 3)), np.array([[4, 0], [2, 2]])


def trace(function, *inputs):
    return jax.make_jaxpr(function)(*(inputs or [X])).jaxpr


def find(name, function, *inputs):
    (found,) = (eqn for eqn in equations(trace(function, *inputs)) if name_of(eqn) == name)
    return found


def names(function, *inputs):
    return {name_of(eqn) for eqn in equations(trace(function, *inputs))}


def own_sine(kind):
    sine = kind(lambda x: jnp.sin(x))
    if kind is jax.custom_jvp:
        sine.defjvps(lambda change, _, x: change * jnp.cos(x))
    else:
        sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change * jnp.cos(x),))
    return sine


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_a_call_has_one_body_with_the_same_operands_and_results(wrap):
    """`jaxprs.CALLS`, and all that follows values into a call."""
    (call,) = trace(wrap(lambda x: (x + 1, x.sum()))).eqns
    (body,) = inner_jaxprs(call)
    assert name_of(call) in CALLS
    outside, inside = ([v.aval for v in (*own.invars, *own.outvars)] for own in (call, body))
    assert outside == inside


def test_a_scan_takes_its_constants_then_its_carry_then_its_rows():
    """`hoisting._scan` and `cells`."""

    def scan(constant, carry, rows):
        return jax.lax.scan(lambda c, row: (c + constant.sum(), c[0] * row), carry, rows)

    loop = find("scan", scan, np.ones(2), np.ones(4), TABLE)
    assert [v.aval.shape for v in loop.invars] == [(2,), (4,), (5, 3)]
    assert [v.aval.shape for v in loop.outvars] == [(4,), (5, 3)]
    assert [loop.params[key] for key in ("length", "reverse", "unroll")] == [5, False, 1]


def test_a_while_loop_takes_the_constants_of_its_condition_first_and_its_carry_last():
    """`hoisting._while`, `cells` and `cost.has_loop_of_unknown_length`."""

    def count(limit, step, start):
        return jax.lax.while_loop(lambda c: c[0] < limit.sum(), lambda c: c + step[0], start)

    loop = find("while", count, np.ones(2), np.ones(3), np.ones(4))
    assert [v.aval.shape for v in loop.invars] == [(2,), (3,), (4,)]
    assert (loop.params["cond_nconsts"], loop.params["body_nconsts"]) == (1, 1)
    assert len(loop.params["body_jaxpr"].jaxpr.invars) == 2


def test_a_conditional_takes_its_index_first():
    """`hoisting._switch` and `cells`."""
    choice = find("cond", lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x))
    assert [v.aval.shape for v in choice.invars] == [(), (3,)]
    assert len(choice.params["branches"]) == 2


def test_a_jitted_function_keeps_its_data_in_its_body_and_names_no_device():
    """`hoisting._hoisted_bodies` and `hoisting._names_devices`."""
    data = jnp.asarray(X)
    call = find("jit", jax.jit(lambda x: x * data))
    assert [np.shape(constant) for constant in call.params["jaxpr"].consts] == [(3,)]
    places = (*call.params["in_shardings"], *call.params["out_shardings"])
    assert places and not any(isinstance(place, jax.sharding.Sharding) for place in places)


def test_a_python_number_is_a_literal_that_an_input_can_replace():
    """`hoisting.hoist`, which builds a jaxpr by hand."""
    jaxpr = trace(lambda x: x * 2.5)
    (product,) = jaxpr.eqns
    x, number = product.invars
    assert isinstance(number, Literal) and number.val == 2.5
    new, about = Var(number.aval), jaxpr.debug_info._replace(arg_names=("", ""))
    body = [product.replace(invars=[x, new])]
    rebuilt = Jaxpr([], [new, x], jaxpr.outvars, body, jaxpr.effects, about)
    np.testing.assert_array_equal(jax.core.eval_jaxpr(rebuilt, [], 3.0, X), [3 * X])


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_two_traces_of_a_custom_derivative_differ_only_in_its_rules(kind):
    """`fingerprint._DERIVATIVE_RULES`, and the names by which `smoothness` knows the two kinds."""
    assert fingerprint(trace(own_sine(kind))) == fingerprint(trace(own_sine(kind)))
    assert names(own_sine(kind)) == {f"{kind.__name__}_call", "sin"}


def test_an_equation_records_the_random_generator_in_its_context():
    """`fingerprint._operation`."""
    contexts = set()
    for is_on in (True, False):
        with jax.threefry_partitionable(is_on):
            contexts.add(find("sin", lambda x: jnp.sin(x)).ctx)
    assert len(contexts) == 2


def test_dead_code_can_be_removed_from_a_jaxpr():
    """`cost.cost`."""
    live, _ = partial_eval.dce_jaxpr(trace(lambda x: (jnp.sin(x), jnp.cos(x))[0]), [True])
    assert list(map(name_of, live.eqns)) == ["sin"]


def test_stop_gradient_leaves_an_equation():
    """Without it, `smoothness` would trust a wrong Hessian."""
    assert "stop_gradient" in names(lambda x: x * jax.lax.stop_gradient(x))


def test_a_linear_solve_takes_the_operands_of_its_matrix_first_and_its_right_side_last():
    """`smoothness._of_equation`."""
    solve = find("custom_linear_solve", jnp.linalg.solve, np.eye(3), X)
    product, transposed, *solvers = solve.params["const_lengths"]
    assert len(solvers) == 2 and len(solve.invars) == product + transposed + sum(solvers) + 1
    assert [v.aval.shape for v in (solve.invars[0], solve.invars[-1])] == [(3, 3), (3,)]


def test_a_mutable_array_is_an_operand_of_what_writes_to_it():
    """`jaxprs.is_mutable`."""

    def write(x):
        jax.new_ref(x)[...] = 2 * x

    assert list(map(is_mutable, find("swap", write).invars)) == [True, False]


def test_a_gather_and_a_scatter_number_their_axes_alike():
    """`rearranging.indexed_places`: window, dropped and indexed axes, and those of a batch."""
    gather = find("gather", lambda table: table[ROWS], TABLE)
    assert tuple(gather.params["dimension_numbers"]) == ((2,), (0,), (0,), (), ())
    (scatter,) = set(INDEX_OPERANDS) & names(lambda table: table.at[ROWS].add(1.0), TABLE)
    scatter = find(scatter, lambda table: table.at[ROWS].add(1.0), TABLE)
    assert tuple(scatter.params["dimension_numbers"]) == ((2,), (0,), (0,), (), ())
    assert gather.invars[1].aval.shape == scatter.invars[1].aval.shape == (2, 2, 1)


@pytest.mark.parametrize("kind", ["BCOO", "BCSR", "COO", "CSR"])
def test_a_sparse_product_is_one_equation_with_its_index_arrays_as_operands(kind):
    """`couplings.INDEX_OPERANDS`."""
    data, columns, starts = jnp.ones(3), jnp.arange(3), jnp.arange(4)
    parts = {"BCOO": [jnp.c_[columns, columns]], "COO": [columns, columns]}
    matrix = getattr(sparse, kind)((data, *parts.get(kind, [columns, starts])), shape=(3, 3))
    (name,) = set(INDEX_OPERANDS) & names(lambda x: matrix @ x)
    product = find(name, lambda x: matrix @ x)
    assert all(product.invars[k].aval.dtype.kind == "i" for k in INDEX_OPERANDS[name])


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.T.reshape(-1)[1:],
        lambda u: jnp.stack([u, u[::-1]])[0],
        lambda u: jnp.concatenate(jnp.split(u, [2]))[None],
        lambda u: jnp.tile(u, (2, 1)),
        lambda u: jnp.unstack(u),
        lambda u: jax.lax.pad(u, 0.0, [(1, 1, 0), (0, 0, 0)]),
    ],
)
def test_moving_entries_about_takes_only_operations_that_we_can_repeat(function):
    """`rearranging.REARRANGING`."""
    operations = names(function, TABLE) - CALLS
    assert operations and operations <= set(REARRANGING)


def test_a_batching_rule_is_told_the_size_of_the_batch():
    """`xla._batch`."""
    primitive, sizes = Primitive("identity"), []
    primitive.def_abstract_eval(lambda kind: kind)

    def rule(batch, arrays, axes):
        sizes.append(batch.size)
        return arrays[0], axes[0]

    batching.fancy_primitive_batchers[primitive] = rule
    trace(jax.vmap(primitive.bind))
    assert sizes == [3]


def test_a_lowering_rule_is_told_the_number_of_devices():
    """`xla._lower`."""
    primitive, contexts = Primitive("identity"), []
    primitive.def_abstract_eval(lambda kind: kind)

    def rule(context, array):
        contexts.append(context.module_context.axis_context)
        return [array]

    mlir.register_lowering(primitive, rule)
    jax.jit(primitive.bind).lower(X)
    assert isinstance(contexts[0], mlir.ShardingContext) and contexts[0].num_devices == 1


def test_a_custom_vmap_rule_runs_once_for_each_vmap_even_without_results():
    """`placement.batch_size`."""
    sizes = []
    trace(jax.vmap(jax.vmap(lambda entry: sizes.append(batch_size(entry)))), TABLE)
    assert sizes == [15]


def test_a_type_says_over_which_axes_of_shard_map_it_varies():
    """`shards`."""
    mesh, axes = jax.sharding.Mesh(jax.devices()[:1], "a"), []

    def shard(x):
        one = jnp.ones(())
        axes.extend(map(shards.varying_axes, (x, one, shards.vary(one, frozenset("a")))))
        return x

    trace(jax.shard_map(shard, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a")))
    assert axes == [{"a"}, set(), {"a"}]
