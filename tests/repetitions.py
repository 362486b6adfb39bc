"""Cases that compile one more program only to repeat a test for another method or precision.

A plain `pytest` leaves them out, and `pytest -m repetition` runs them. Every test keeps a case.
"""

import re

# A pattern for the module or the test, and one for the name of the case.
_CASES = {
    "test_hard_objectives.py": "tths-float64|bb-float64|lbfgs-float64|ssbroyden-float32",
    "test_saddles.py": "mls-float64",
    "test_a_healthy_problem_is_silent": "optax-flags6",
    "test_pieces_under_jit_cross": "kinked-auto|rosenbrock-mls",
    "test_a_fit_through_an_adaptive_solver": "float64",
    "test_an_adaptive_solver_with_noise": "float64",
    "test_a_large_solve_spends_little": "float64-auto|float32-mls",
    "test_one_iteration_at_a_time_gives": "lambda",
    "test_a_lasso_stays_near": "mls",
    "test_the_weight_changes_neither": "float64.*auto|float32.*mls",
    "test_non_negative_least_squares": "bb|shs|ssbroyden",
    "test_open_sides_change_nothing": "mls",
    "test_a_preconditioner_that_couples": "auto",
    "test_the_optax_form_finds_the_same": "auto",
    "test_the_default_call_hardly_notices": "mls",
    "test_the_default_call_finds_the_mesh": "mls",
    "test_a_flat_vector_takes_the_steps": "mls",
    "test_the_loss_never_runs_away_on_random": "128",
    "test_coarse_layers_learn": "ten bits",
    "test_a_family_is_solved": "angles-float64|budget-float32-mls",
    "test_far_past_convergence": "scg-prp|tths|wolfe",
    "test_a_fixed_preconditioner_is": "auto|published",
}


def is_repetition(test_id):
    test, _, case = test_id.partition("[")
    return any(name in test and re.search(cases, case) for name, cases in _CASES.items())
