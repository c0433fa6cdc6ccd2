"""A policy's own limits on its schedule, as cvxpy constraints."""

# mypy: disable-error-code="attr-defined"
# cvxpy exports its atoms in a way that mypy cannot follow.

from typing import Any

import numpy as np

from finetti.arrays import Array
from finetti.control import Deterministic
from finetti.errors import InputError


def user_limits(name: str, policy: Deterministic, times: Array, action: Any) -> list[Any]:
    """What `limits` returns, checked. `action` is an affine expression of one variable, whose size is about one."""
    import cvxpy as cp

    if policy.limits is None:
        return []
    key = f"policy.{name}.limits"
    try:
        given = policy.limits(times.copy(), action)
        given = [given] if isinstance(given, cp.Constraint) or not np.iterable(given) else list(given)
    except Exception as failure:
        raise InputError(f"must be a function of (t, action), but it failed: {failure}", key) from failure
    for each in given:
        if not isinstance(each, cp.Constraint):
            raise InputError(f"must return cvxpy constraints, such as [action <= 2], not {each!r:.60}", key)
        if not each.is_dcp() or cp.Problem(cp.Minimize(0), [each]).is_mixed_integer():
            raise InputError(
                "gives a constraint that is not convex by cvxpy's rules; write it as convex <= concave", key
            )
        if any(p.value is None for p in each.parameters()) or any(np.isnan(_dense(c)).any() for c in each.constants()):
            raise InputError("gives a constraint with a missing value or NaN in it; put a number there", key)
    return [_rescaled(each, action.variables()[0]) for each in given]


def _dense(constant: Any) -> Array:
    return constant.value.data if hasattr(constant.value, "nnz") else np.asarray(constant.value)


def _rescaled(constraint: Any, variable: Any) -> Any:
    """The same limit in numbers of about one, whatever the user's units."""
    import cvxpy as cp

    if not isinstance(constraint, (cp.constraints.Inequality, cp.constraints.Equality)):
        return constraint
    size = _size(constraint.expr, variable)
    scaled = cp.multiply(_balanced(constraint.expr, variable), 1 / np.where(size > 0, size, 1.0))
    return scaled <= 0 if isinstance(constraint, cp.constraints.Inequality) else scaled == 0


def _size(expression: Any, variable: Any) -> Array:
    """How large each entry gets for ordinary actions; zero where that is unknown."""
    size = np.zeros(expression.shape)
    for trial in (np.zeros(variable.shape), np.random.default_rng(0).uniform(0.5, 1.5, variable.shape)):
        variable.value = trial
        with np.errstate(all="ignore"):
            if (value := expression.value) is not None:
                size = np.maximum(size, np.nan_to_num(np.abs(value), posinf=0.0))
    return size


def _balanced(expression: Any, variable: Any) -> Any:
    """Take the units out of norms, powers and the like, each of which becomes a variable of the program."""
    import cvxpy as cp
    from cvxpy.atoms import Pnorm, QuadForm
    from cvxpy.atoms.elementwise.elementwise import Elementwise

    if expression.is_affine():
        return expression
    parts = [_balanced(part, variable) for part in expression.args]
    if isinstance(expression, (cp.abs, Pnorm, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.maximum, cp.minimum)):
        degree, count = 1.0, len(parts)
    elif isinstance(expression, (cp.quad_over_lin, QuadForm)) and parts[1].is_constant():
        degree, count = 2.0, 1
    elif isinstance(expression, Elementwise) and hasattr(expression, "p"):
        degree, count = float(expression.p.value), 1
    else:
        return expression.copy(parts)
    size = max(float(_size(part, variable).max()) for part in parts[:count]) or 1.0
    return size**degree * expression.copy([part / size for part in parts[:count]] + parts[count:])
