"""The tests that a plain `pytest` leaves out, so that it ends within a quarter of an hour.

- `pytest -m slow` runs whole programs and long solves. `.ci/run` runs them too.
- `pytest -m repetition` runs cases that compile one more program only to repeat a test, as for
  another method or precision. Run them before a release.

Each table has a part of the name of a module or a test, and a pattern for the name of the case.
"""

import re

_SLOW = {
    "test_sharding.py": "",
    "test_accelerators.py": "",
    "test_minibatch_safety.py": "",
    "test_hidden_rounding.py": "",
    "test_pinned_cells.py": "",
    "test_integrations.py": "",
    "test_runaway.py": "",
    "test_a_state_goes_on_with_": "",
    "test_a_maximum_on_a_bound": "",
    "test_two_processes": "",
    "test_an_example": "^(?!inpaint)",
    "test_the_code_on_a_page": "constraints|fitting|grids|large-runs|training",
    "saved_with_orbax": "",
    "test_promises": "^[23]]",
    "test_a_family_is_solved": "^(?!calendar)",
    "test_a_healthy_problem_is_silent": "^(?!plain)",
    "test_pieces_under_jit_cross": "kinked",
    "test_the_gradient_under_a_constraint": "",
    "test_derivatives_of_the_nearest_point": "mls",
    "test_the_penalty_of_a_fine_field": "",
    "test_a_cantilever_in_float32": "",
    "test_a_graph_gives_the_same_solve": "",
    "test_in_float32_and_a_batch_under_jit": "",
    "test_several_parts_and_leaves": "",
    "test_meshes.py::test_the_optax_form_takes": "",
    "test_an_adaptive_solver_with_noise": "",
    "test_a_value_that_a_singular_solve": "",
    "test_levels_that_are_added_on_resuming": "",
    "test_the_progress_bar_counts_the_check": "",
    "test_ctrl_c_ends_a_plain_call": "",
}

_REPETITIONS = {
    "test_hard_objectives.py": "tths|bb|ssbroyden|lbfgs|shs|mls-float64",
    "test_saddles.py": "mls-float64|auto-float32",
    "test_a_healthy_problem_is_silent": "optax-flags6|flags5",
    "test_pieces_under_jit_cross": "kinked-auto|rosenbrock-mls",
    "test_an_adaptive_solver_with_noise": "float64",
    "test_a_large_solve_spends_little": "float64|mls",
    "test_one_iteration_at_a_time_gives": "lambda",
    "test_a_lasso_stays_near": "mls",
    "test_the_weight_changes_neither": "float64.*auto|float32.*mls",
    "test_non_negative_least_squares": "bb|shs|ssbroyden|tths|backtracking",
    "test_open_sides_change_nothing": "mls",
    "test_a_preconditioner_that_couples": "auto",
    "test_the_optax_form_finds_the_same": "auto",
    "test_the_default_call_hardly_notices": "mls",
    "test_the_default_call_finds_the_mesh": "mls",
    "test_a_flat_vector_takes_the_steps": "mls",
    "test_the_loss_never_runs_away_on_random": "128|^3",
    "test_coarse_layers_learn": "ten bits|^float16",
    "test_a_family_is_solved": "angles-float64|(budget|clash)-float32-mls|process|dose",
    "test_far_past_convergence": "scg-prp|tths|wolfe|mdy|ssbroyden",
    "test_a_fixed_preconditioner_is": "auto|published|tths|ssbroyden|bb",
    "test_four_devices_give": "Auto",
    "test_a_point_that_only_looks": "float64-mls|float32-auto",
    "test_a_short_return_finds": "float64-mls|float32-auto",
    "test_a_solved_state_stays_solved": "float32",
    "test_each_kind_of_method_takes": "mdy|scg-prp|auto",
    "test_every_search_takes_the_steps": "strong-wolfe|armijo",
    "test_complex_parameters_are_conjugated": "wolfe",
    "test_leaps_and_preconditioned_steps": "lbfgs",
    "test_one_that_is_not_positive_definite": "auto",
    "test_stiff_directions_do_not_hide": "mls",
    "test_it_saves_most_evaluations": "tths",
    "test_multilevel.py::test_the_optax_form_takes": "lbfgs",
    "test_an_atom_does_not_land": "bb|strong-wolfe",
    "test_nor_when_its_clash_hides": "auto",
    "test_a_policy_gradient_whose": "network",
    "test_complex_parameters_move_as": "tths|lbfgs",
    "test_the_optax_form_stores_its_leaves": "lbfgs",
    "test_a_rare_class": "0.01",
    "test_fits_in_random_units": "float64.*mls",
    "test_counts_callbacks_history_and_aux": "mls",
    "test_derivatives_of_the_nearest_point": "jacrev-auto",
    "test_problems_that_are_built_around": "mls",
    "test_every_state_goes_on": "mls",
    "test_promises": "^6]",
    "test_a_likelihood_through_a_cholesky": "auto",
    "test_a_tolerance_out_of_reach": "armijo|nonmonotone|strong",
    "test_each_leaf_keeps_its_dtype": "bb",
    "test_a_failed_search_makes_nothing_worse": "armijo|nonmonotone|strong",
    "test_a_float32_loss_over_many_rows": "bb",
    "test_a_loss_with_few_digits": "shifted",
    # Each of these repeats another test for longer, or with one more feature.
    "test_a_long_run_on_few_examples": "",
    "test_one_example_a_step": "",
    "test_derivatives_with_bounds_in_forward_mode": "",
    "test_derivatives_on_a_grid_use_the_levels_too": "",
    "test_in_float32_and_a_batch_beside_leaves": "",
    "test_a_complex_grid_within_a_flat_vector": "",
    "test_a_penalty_that_holds_fewer_cells": "",
    "test_a_check_that_is_resumed_again_and_again": "",
    "test_a_million_unknowns_in_float32": "",
}


def tier_of(test_id):
    """Return the name of the test's marker, or None if a plain run includes it."""
    test, _, case = test_id.partition("[")
    for marker, table in (("repetition", _REPETITIONS), ("slow", _SLOW)):
        if any(name in test and re.search(cases, case) for name, cases in table.items()):
            return marker
    return None
