"""Cases that compile one more program only to repeat a test for another method or precision.

A plain `pytest` leaves them out, and `pytest -m repetition` runs them. Every test keeps a case,
but for the one of a million unknowns, whose small forms stay.
"""

import re

# A pattern for the module or the test, and one for the name of the case.
_CASES = {
    "test_hard_objectives.py": "tths|bb|ssbroyden|lbfgs-float64|mls-float64",
    "test_saddles.py": "mls-float64|auto-float32",
    "test_a_healthy_problem_is_silent": "optax-flags6|flags5",
    "test_pieces_under_jit_cross": "kinked-auto|rosenbrock-mls",
    "test_an_adaptive_solver_with_noise": "float64",
    "test_a_large_solve_spends_little": "float64-auto|float32-mls",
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
    "test_a_family_is_solved": "angles-float64|budget-float32-mls",
    "test_far_past_convergence": "scg-prp|tths|wolfe|mdy|ssbroyden",
    "test_a_fixed_preconditioner_is": "auto|published|tths|ssbroyden",
    "test_four_devices_give": "Auto",
    "test_a_million_unknowns_in_float32": "",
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
    "test_complex_parameters_move_as": "tths",
    "test_the_optax_form_stores_its_leaves": "lbfgs",
    "test_a_rare_class": "0.01",
    "test_fits_in_random_units": "float64.*mls",
    "test_counts_callbacks_history_and_aux": "mls",
}


def is_repetition(test_id):
    test, _, case = test_id.partition("[")
    return any(name in test and re.search(cases, case) for name, cases in _CASES.items())
