"""The pointwise work of a multiplicative iteration, as one pass between each two transforms.

Arrays come as lines along the last axis. One that has a single line stands for all lines, so that
a constant needs no loop of its own. Each line is summed in float32, and the lines in float64.
"""

from typing import Any

import numpy as np

from .jit import Flags2, In1, In2, Indices1, Out1, Out2, Real, inner, kernel

_ZERO, _ONE = np.float32(0), np.float32(1)
_TINY = np.float32(1e-30)
_ROOT_HALF = np.float32(np.sqrt(0.5)).view(np.int32)


@inner
def at_least(value: Any, floor: Any) -> Any:
    """Unlike `max`, this passes NaN on, and is one instruction."""
    return floor if value < floor else value


@inner
def log(value: Any) -> Any:
    """Return the logarithm of a normal float32 to its precision; NumPy's does not vectorise.

    With value = 2ᵉ·f and f near 1, ln f = 2·artanh(s) for s = (f − 1)/(f + 1).
    """
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF) >> 23
    f = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (f - _ONE) / (f + _ONE)
    series = np.float32(2 / 9)
    series = series * (s * s) + np.float32(2 / 7)
    series = series * (s * s) + np.float32(2 / 5)
    series = series * (s * s) + np.float32(2 / 3)
    series = series * (s * s) + np.float32(2)
    return s * series + np.float32(np.int32(exponent)) * np.float32(np.log(2))


@kernel
def poisson(
    blurred: Out2,
    data: In2,
    background: In2,
    valid: Flags2,
    floor: Real,
    measured: bool,
    a: Real,
    b: Real,
    c: Real,
) -> tuple[float, float]:
    """Replace Hx by 1 − y/m. Return the divergence and Σ (m − y)²/max(a·m + b, c), if measured."""
    value = squares = 0.0
    for row in range(len(blurred)):
        line, y = blurred[row], data[row]
        level, counts = background[min(row, len(background) - 1)], valid[min(row, len(valid) - 1)]
        if not measured:
            for i in range(len(line)):
                relative = _ONE - y[i] / at_least(line[i] + level[i], floor)
                line[i] = relative if counts[i] else _ZERO
            continue
        line_value = line_squares = _ZERO
        for i in range(len(line)):
            model = at_least(line[i] + level[i], floor)
            ratio = y[i] / model
            relative = _ONE - ratio if counts[i] else _ZERO
            residual = model * relative
            line_value += y[i] * log(at_least(ratio, _TINY)) + residual
            line_squares += residual * residual / at_least(a * model + b, c)
            line[i] = relative
        value += float(line_value)
        squares += float(line_squares)
    return value, squares


@kernel
def correct(
    gradient: In2, x: In2, positive: In2, index: Indices1, floor: Real, correction: Out2
) -> tuple[float, float]:
    """Store g = −x·∇J/V, with the lines of V given by index. Return g·(the former g), and g·g."""
    cross = square = 0.0
    for row in range(len(x)):
        slope, point, v, g = gradient[row], x[row], positive[index[row]], correction[row]
        line_cross = line_square = _ZERO
        for i in range(len(g)):
            new = -slope[i] / at_least(v[i], floor) * point[i]
            line_cross += new * g[i]
            line_square += new * new
            g[i] = new
        cross += float(line_cross)
        square += float(line_square)
    return cross, square


@kernel
def penalise(
    gradient: Out2, u: In2, v: In2, beta: Real, positive: In2, index: Indices1, out: Out2
) -> None:
    """Add β·(v − u) to the gradient, and store V + 2β·v."""
    for row in range(len(gradient)):
        slope, total, own = gradient[row], out[row], positive[index[row]]
        pull, push = u[min(row, len(u) - 1)], v[row]
        for i in range(len(slope)):
            slope[i] += beta * (push[i] - pull[i])
            total[i] = own[i] + (beta + beta) * push[i]


@inner
def _corrected(point: float, correction: float, scale: float, floor: float) -> Any:
    """A pixel that is not an unknown is zero, and stays so."""
    new = at_least((point + correction) * scale, floor)
    return new if point else _ZERO


@kernel
def advance(
    point: Out1,
    correction: In1,
    iterate: Out1,
    difference: Out1,
    scale: Real,
    floor: Real,
    alpha: Real,
    fall: Real,
) -> None:
    """`Extrapolator.advance`, of the order that the arrays which are not empty allow.

    No pixel's prediction is more than the share `fall` below its iterate.
    """
    if not len(iterate):
        for i in range(len(point)):
            point[i] = _corrected(point[i], correction[i], scale, floor)
    elif not len(difference):
        for i in range(len(point)):
            new = _corrected(point[i], correction[i], scale, floor)
            point[i] = new + at_least(alpha * (new - iterate[i]), -fall * new)
            iterate[i] = new
    else:
        half = alpha / np.float32(2)
        for i in range(len(point)):
            new = _corrected(point[i], correction[i], scale, floor)
            change = new - iterate[i]
            step = alpha * (change + half * (change - difference[i]))
            point[i] = new + at_least(step, -fall * new)
            iterate[i], difference[i] = new, change
