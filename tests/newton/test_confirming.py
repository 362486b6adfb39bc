"""What follows the pass that confirms a Hessian which was not stable."""

import jax.numpy as jnp
import numpy as np

from jaxcg import Status
from jaxcg._newton.acceptance import Verdict
from jaxcg._newton.control import CONFIRM, STEP, first_control
from jaxcg._newton.stopping import Outlook, decide
from jaxcg._run.limits import RUNNING

YES, NO, ZERO = jnp.bool_(True), jnp.bool_(False), jnp.zeros(())
SEEMS_CONVERGED = first_control(float)._replace(first_value=ZERO + 100, is_precise=YES)


def confirm(control, value, decrement):
    """Return the control and the status after a confirming pass whose Hessian is not stable."""
    verdict = Verdict(
        moves=NO,
        renews_model=YES,
        is_finite=YES,
        is_setback=NO,
        gain=ZERO,
        expected_gain=ZERO,
        noise_seen=ZERO,
        damping=ZERO + 1,
        shrinkage=ZERO + 1,
    )
    outlook = Outlook(
        value=ZERO + value,
        gradient_norm=ZERO + 1,
        decrement=ZERO + decrement,
        rounding_loss=ZERO,
        is_stable=NO,
        is_unresolved=NO,
        has_negative_curvature=NO,
        has_stable_negative_curvature=NO,
    )
    control = control._replace(phase=jnp.int32(CONFIRM))
    return decide(control, verdict, outlook, None, False, np.finfo(float).eps)


def test_it_succeeds_if_nothing_is_left_to_gain():
    assert confirm(SEEMS_CONVERGED, 10, 1e-12)[1] == Status.CONVERGED


def test_a_promised_gain_must_be_made():
    control, status = confirm(SEEMS_CONVERGED, 10, 1)
    assert status == RUNNING and control.phase == STEP
    assert confirm(control, 10, 1)[1] == Status.PRECISION_LIMIT
    assert confirm(control, 9, 1)[1] == RUNNING
    assert confirm(control, 9, 1e-12)[1] == Status.CONVERGED
