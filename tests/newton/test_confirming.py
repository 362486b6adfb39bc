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
    verdict = Verdict(NO, YES, YES, NO, ZERO, ZERO, ZERO, ZERO + 1, ZERO + 1)
    outlook = Outlook(ZERO + value, ZERO + 1, ZERO + decrement, ZERO, NO, NO, NO, NO)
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
