"""When a scale is learned, and how much of it is used."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scalars import PRODUCTS, SUMS, arrays, edit, expect

from jaxcg._scale import learning, scale
from jaxcg._scale.hierarchy import Diagonal
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.pyramid import Pyramid

YES, NO = arrays((True, False))
DIAGONAL, LINE = Hierarchies((Diagonal(),)), Hierarchies((Pyramid((9,), (-1,)),))
PLAIN = DIAGONAL.plain_scale([jnp.zeros(4)])
GRID = LINE.plain_scale([jnp.zeros(9)])


def taught(old, d, y, has_secant_pair=YES, step=1.0):
    d, y = [jnp.asarray(d, float)], [jnp.asarray(y, float)]
    levels = LINE if old.coarse else DIAGONAL
    restricted = levels.restricted(old, y)
    return learning.learn(
        levels, old, has_secant_pair, jnp.float64(step), lambda: (d, y, restricted)
    )


def test_with_its_multiplier_a_units_square_is_an_inverse_curvature():
    random, learned, pairs = np.random.default_rng(0), PLAIN, []
    for size in (3, 100, 0.1, 5):
        d = random.uniform(1, 2, 4)
        y = size * d * random.uniform(1, 9, 4)
        pairs.append((0.3 * d, y))
        learned = taught(learned, d, y, step=0.3)
        np.testing.assert_allclose(
            learned.unit_multiplier * learned.units[0], reference.units(pairs), 1e-4
        )


def test_a_change_of_all_curvatures_leaves_the_diagonal_as_it_is():
    ones = np.ones(4)
    # The evidence that five usual pairs leave, and units that have drifted.
    old = edit(PLAIN, units__0=8 * ones, weights__0=6 / 7 * ones, pairs=5, power=2, gains__1=9)
    new = taught(edit(old, unit_multiplier=3), ones, 1e4 * ones)
    np.testing.assert_allclose(new.units[0], 1, rtol=1e-3)
    np.testing.assert_allclose(new.diagonal([ones])[0], 64, rtol=1e-3)
    half = taught(edit(old, power=1, gains__0=99), ones, ones)
    np.testing.assert_allclose(half.diagonal([ones])[0], 8, rtol=1e-3)
    expect(taught(edit(old, power=0, gains__1=0), ones, ones), factor=1)


def test_one_pair_changes_a_unit_by_a_bounded_factor():
    """The floor is a millionth of the mean square, and the root is the fourth."""
    (units,) = taught(PLAIN, [2, 0, 0, 0], [0, 2, 0, 0]).units
    np.testing.assert_allclose(units, [4e6**0.25, 4e6**-0.25, 1, 1], rtol=1e-5)


def test_a_pair_that_is_unusable_or_not_due_changes_nothing():
    old, d = edit(PLAIN, pairs=3, weights__0=[1, 2, 3, 4], steps=4, next_pair=4), [1, 2, 3, 4]
    assert taught(old, d, d).pairs == 4
    late = taught(edit(old, next_pair=5), d, d)
    for new in (late, taught(old, d, d, NO), taught(old, d, [0] * 4), taught(old, d, [np.nan] * 4)):
        expect(new, pairs=3, unit_multiplier=1)
    expect(late, units__0=1, weights__0=[1, 2, 3, 4])


def test_only_sizes_that_were_rejected_leave_no_trace():
    ones, sized = np.ones(4), edit(PLAIN, units__0=[1, 100, 1, 1])
    expect(taught(sized, ones, ones), units__0=1)
    # An entry that a pair does not touch keeps its unit.
    for power in (1, 2):
        (units,) = taught(edit(sized, power=power), [1, 0, 1, 1], [1, 0, 1, 1]).units
        assert units[1] / units[0] == pytest.approx(100)


def test_a_pair_first_tests_each_power():
    # With D = (1, 4), (d·D⁻¹d)(y·Dy) is 5 · 5, against 17 · 2 without, and 9 · 3 with its root.
    old = edit(PLAIN, units__0=[1, 2, 1, 1], pairs=1)
    new = taught(old, [1, 4, 0, 0], [1, 1, 0, 0])
    expect(new, gains__0=np.log(34 / 27), gains__1=np.log(34 / 25))


def chosen(*latest, old=PLAIN, **fields):
    squares = arrays([2, 3, 5, 7][: len(latest) + 1])
    return learning._choose_power(edit(old, **{"pairs": 1} | fields), arrays(list(latest)), squares)


def test_units_come_into_use_on_a_clear_gain_and_stay_on_a_small_one():
    expect(chosen(0.1, 0.49, steps=80), power=0, factor=1, next_pair=100)
    expect(chosen(0.1, 0.51, steps=80), power=2, factor=2 / 5, next_pair=84)
    expect(chosen(0.16, 0.1, power=1), power=1)
    expect(chosen(0.14, 0.1, power=1, factor=4), power=0, factor=6)
    expect(chosen(9, 9, pairs=0), power=0, gains__0=0)
    expect(chosen(3, 0, pairs=2, gains__0=1), gains__0=2)
    expect(chosen(3, 0, pairs=9, gains__0=1), gains__0=1.4)


def test_coarse_levels_are_tried_for_twelve_pairs_and_then_judged():
    def levels(gain, diagonal=0, **fields):
        usual = {"slowness": 2, "pairs_since_slow": 12, "gains__2": gain, "power": 3}
        return chosen(0, diagonal, gain, old=GRID, **usual | fields)

    expect(levels(9, slowness=1, pairs_since_slow=0, power=0), power=0, pairs_since_slow=0)
    expect(levels(-9, pairs_since_slow=0, steps=80), power=3, pairs_since_slow=1, next_pair=84)
    expect(levels(-9, pairs_since_slow=11), power=3)
    for stays, leaves in [((-0.39,), (-0.41,)), ((0.61, 1), (0.59, 1)), ((0, -1), (-0.5, -1))]:
        assert levels(*stays).power == 3 != levels(*leaves).power
    assert levels(0.16, power=0).power == 3 != levels(0.14, power=0).power
    expect(levels(4, pairs_since_slow=5, gains__2=2), gains__2=3)


def test_a_run_that_falls_behind_a_good_rate_becomes_slow():
    def counted(ratio, has_secant_pair=YES, **fields):
        return learning.count_step(
            edit(GRID, **fields), has_secant_pair, edit(PRODUCTS, gg=4 * ratio)
        )

    expect(counted(0.3), slowness=0.6, steps=1)
    expect(counted(0.3, NO), slowness=1, steps=0)
    expect(counted(1e-9), slowness=1e-5)
    expect(counted(9), slowness=2)
    expect(counted(0.1, slowness=1.5), slowness=1.5)
    in_use = {"power": 1, "pairs": 2, "gains__1": 7}
    expect(counted(9, gains__2=1.1, **in_use), slowness=2)
    expect(counted(9, gains__2=0.9, **in_use), slowness=1)
    expect(counted(9, gains__2=9, **in_use | {"pairs": 1}), slowness=1)


def test_the_finest_level_learns_from_the_whole_step_until_the_run_is_slow():
    ramp = np.arange(1.0, 10)
    np.testing.assert_allclose(taught(GRID, ramp, ramp).units[0].std(), 0, atol=1e-4)
    assert taught(edit(GRID, slowness=2), ramp, ramp).units[0].std() > 0.1


def test_the_sizes_of_the_start_are_the_first_units():
    first = scale.first_scale([jnp.array([-6.0, 8, 0, 0])])
    expect(first, units__0=[1.2, 1.6, 1, 1], factor=0.25, power=2, unit_multiplier=1, weights__0=0)
    expect(scale.first_scale([jnp.array([1.0, 7, 7, 1])]), units__0=[0.2, 1.4, 1.4, 0.2])
    expect(scale.first_scale([jnp.array([-0.6, 0.8, 0, 0])]), factor=0.0025)
    for size in (0, 1e200):
        expect(scale.first_scale([jnp.full(4, size, float)]), factor=0.01)
    grid = LINE.first_scale([jnp.arange(1.0, 10)])
    assert len(grid.of_levels("units")) == 2
    assert all((units == grid.units[0][0]).all() for units in grid.of_levels("units"))
    assert grid.coarse[0].is_used.all()


@pytest.mark.parametrize(
    ("dtype", "ends"), [("float32", [1e-18, 1e12]), ("float64", [1e-30, 1e30])]
)
def test_a_units_square_stays_within_the_range_of_numbers(dtype, ends):
    units = scale.as_unit(jnp.array([0, np.inf], dtype))
    np.testing.assert_allclose(units, ends, rtol=1e-6)


def test_the_sizes_of_the_start_are_kept_if_they_shrink_the_gradients_square_twentyfold():
    def weighed(is_start=YES, **fields):
        sums = SUMS._replace(plain_gg=jnp.float64(1))
        return scale.weigh_sizes(
            *edit((edit(PLAIN, power=2, factor=0.5), sums), **fields), is_start
        )

    expect(weighed(gg=0.024), power=2, factor=0.5, gg=0.024)
    expect(weighed(gg=0.026), power=0, factor=1, gg=1)
    expect(weighed(gg=0), power=0)
    expect(weighed(power=1), power=0)
    for kept in (weighed(NO), weighed(steps=1), weighed(norm=0), weighed(power=0)):
        expect(kept, factor=0.5)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_growth_multiplies_the_diagonal_by_its_square(power):
    old, growth = edit(PLAIN, units__0=[2, 3, 4, 5], power=power), [jnp.array([0, 29, 31, 50.0])]
    units = scale.with_larger_units(old, growth, YES, jnp.float64(30))
    new = scale.scalars_for_growth(old, 50.0, YES)._replace(units=units)
    gains = scale.scalars_for_growth(edit(GRID, gains__0=1, gains__2=3), np.e**3, YES).gains
    assert gains == pytest.approx([4, 6, 9])
    ratio = new.diagonal(growth)[0] / old.diagonal(growth)[0]
    np.testing.assert_allclose(ratio, [1, 1, 31**2, 50**2], rtol=1e-6)
    assert (scale.with_larger_units(old, growth, ~YES, jnp.float64(30))[0] == old.units[0]).all()


def test_each_of_two_grids_has_its_own_levels():
    ramps = [jnp.arange(9.0), jnp.ones(4), jnp.arange(9.0) ** 2]
    three = Hierarchies(LINE.of_leaves + DIAGONAL.of_leaves + LINE.of_leaves)
    both = three.at_gradient(three.plain_scale(ramps), ramps)[0]
    moved = three.precondition(edit(both, power=3), ramps)
    for k in (0, 2):
        alone = LINE.at_gradient(GRID, [ramps[k]])[0]
        chex.assert_trees_all_equal(both.coarse[k].gradient, alone.coarse[0].gradient)
        chex.assert_trees_all_equal(
            moved[k], LINE.precondition(edit(alone, power=3), [ramps[k]])[0]
        )
    assert both.coarse[1] is None and (moved[1] == 1).all()


def test_levels_move_no_entry_that_the_loss_ignores():
    ones = [jnp.ones(9)]
    used = GRID.ready_for_survey().with_cells([jnp.arange(9) % 3 > 0], [jnp.ones(9)])
    assert (LINE.precondition(GRID, ones)[0] == 1).all()
    moved = LINE.precondition(edit(used, power=3), [jnp.eye(9)[3]])[0]
    assert np.flatnonzero(moved == 0).tolist() == [0, 6] and moved[3] > 1


@pytest.mark.parametrize(
    ("shape", "smallest"),
    [
        ((9,), (3,)),
        ((1024,), (128,)),
        ((256, 256), (32, 32)),
        ((1024, 1024), (64, 64)),
        ((3000, 10), (94, 2)),
    ],
)
def test_where_matrix_products_take_over_in_a_pyramid(shape, smallest):
    assert Pyramid(shape, tuple(range(-len(shape), 0)))._shapes[-1] == smallest
