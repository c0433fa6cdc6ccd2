"""Defective renewal equations, solved to a relative accuracy at any distance.

The kernel is spread on a lattice so that its moments are kept, and the equation is divided out in Fourier space. A
smooth filter confines the error of each kink to a few steps around it, so the step need only be small beside the state,
not beside a claim. States of a similar size share a lattice. Exponential tilting lifts a far tail above the rounding,
and as the kernel is cut off just past the states, that serves subexponential tails too.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from finetti.arrays import Array
from finetti.solvers.ruin.tail import STENCIL, Tail, interpolate

_FIRST_CELLS, _MOST_CELLS = 512, 2**18
_MARGIN = 64
"""Cells between a state and either end of its lattice: as far as the filter reaches."""
_WINDOW = 6
"""The ratio of the largest state on a lattice to the smallest, which the margin allows."""
_PERIOD, _DAMPING = 8, 4.5
"""The transform's period in spans, and the damping over one span: what wraps round is cut by e^−36."""
_DEEPEST = 640.0
"""A fall by more than e to this power counts as a fall to zero."""
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class RenewalEquation:
    """layer × f′(x) + f(x) = ∫₀ˣ f(x − y) kernel(y) dy + ∫ₓ^∞ source(y) dy, with a kernel of mass below one."""

    kernel: Tail
    source: Tail
    layer: float = 0.0
    initial: float = 0.0
    """f(0), which is free only where there is a layer."""

    def solve(self, states: Array, tolerance: float) -> tuple[Array, Array]:
        """The solution and its error at a flat array of states, none negative. `tolerance` is relative."""
        x, places = np.unique(states, return_inverse=True)
        value, error = np.zeros_like(x), np.full_like(x, math.exp(40 - _DEEPEST))
        at_zero = self.source.whole
        pending = x > 1e-18 * min(self.layer or math.inf, 1 / self.kernel.weight) * bool(self.initial or not self.layer)
        value[~pending] = self.initial if self.layer else at_zero
        error[~pending] = 16 * _EPS * value[~pending]
        pending &= bool(at_zero or (self.layer and self.initial))
        while pending.any():
            window = np.flatnonzero(pending & (x <= _WINDOW * x[np.argmax(pending)]))
            while window.size:
                if (lattice := self._first_lattice(x[window[-1]])) is None:
                    pending[window[-1] :] = False
                    window = self._alive(x, window[:-1], pending)
                    continue
                value[window], error[window], settled = self._refine(lattice, x[window], tolerance)
                pending[window[settled]], window = False, window[~settled]
        return value[places], error[places]

    def _alive(self, x: Array, window: Array, pending: Array) -> Array:
        """Strike off the end of the window at which the solution has vanished, by bisection."""
        low, high = 0, len(window)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self._first_lattice(x[window[middle]]) is None else (middle + 1, high)
        pending[window[low:]] = False
        return window[:low]

    def _first_lattice(self, top: float) -> "RenewalLattice | None":
        """The coarsest that can follow the solution's fall up to `top`; None if it falls out of floating point."""
        cells, start = _FIRST_CELLS, max(self.source.whole, self.initial * bool(self.layer))
        while True:
            span = top / (1 - _MARGIN / cells)
            kernel, most = self.kernel.lattice(span / cells, cells), min(cells / 16, _DEEPEST)
            # The solution falls no faster than the source, nor than Lundberg's exponent for the kernel as cut off.
            left = float(self.source.beyond(span))
            fall = _lundberg_fall(kernel, self.layer / span, cells, most)
            fall = min(fall, math.log(start) - math.log(left)) if left else fall
            if fall < most:
                return RenewalLattice(self, span, cells, fall, kernel)
            if most == _DEEPEST:
                return None
            cells *= 2

    def _kinked(self, span: float) -> tuple[Tail | None, Tail | None]:
        """The parts of the kernel and of the source whose jumps leave kinks that a lattice would be slow to resolve."""
        if not self.layer:
            return self.kernel, self.source
        return (self.kernel.jumps, self.source.jumps) if self.layer < 1e-3 * span else (None, None)

    def _kinks(self, x: Array, span: float) -> Array:
        """The terms of the solution with one jump each. They are known, so a lattice holds only the smoother rest."""
        (kernel, source), start, total = self._kinked(span), self.source.whole, np.zeros_like(x)
        if source:
            total += source.beyond(x) + (self.layer * source.smoothed(x, self.layer)[0] if self.layer else 0.0)
        if kernel:
            total -= start * kernel.beyond(x)
        if kernel and self.layer:
            once, twice = kernel.smoothed(x, self.layer)
            total += self.layer * ((self.initial - start) * twice - start * once)
        return total

    def _refine(self, coarse: "RenewalLattice", x: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Values, errors, and which of them a lattice that ends nearer to the state would not improve."""
        known, start = self._kinks(x, coarse.span), self.source.whole
        # An error in the source builds up with each renewal, but no faster than the layer lets it.
        doubt = self.source.rounding(x) * (x / np.maximum(x * max(1 - self.kernel.whole, _EPS), self.layer))
        relative_doubt = _EPS * (16 + 2 * coarse.fall) + float(self.source.rounding(0.0)) / max(start, 1e-300)
        while True:
            step, cells = coarse.step / 2, 2 * coarse.cells
            fine = RenewalLattice(self, coarse.span, cells, coarse.fall, self.kernel.lattice(step, cells))
            # Near a kink the two may agree at one point by chance, so they are compared around it.
            around = x + step * np.arange(-3, 4)[:, None]
            gap = 1.5 * np.abs(fine.at(around) - coarse.at(around)).max(axis=0)
            value, rounding = np.maximum(known + fine.at(x), 0.0), fine.rounding(x)
            rounding += doubt + relative_doubt * (value + np.abs(known))
            allowed = tolerance * value
            if cells >= _MOST_CELLS or ((gap + rounding <= allowed) | (gap <= 4 * rounding)).all():
                as_the_top = rounding <= 30 * rounding[-1] * (value / max(value[-1], rounding[-1], 1e-300))
                settled = (gap + rounding <= allowed) | (5 * rounding <= allowed) | as_the_top | (x >= 0.99 * x[-1])
                return value, gap + rounding, settled
            coarse = fine


def _lundberg_fall(kernel: Array, layer: float, cells: int, most: float) -> float:
    """Lundberg's exponent, roughly and from below, with the span for the unit of length; `most` if it is larger."""
    nodes = (STENCIL[0] + np.arange(len(kernel))) / cells

    def is_defective(rate: float) -> bool:
        return bool(kernel @ np.exp(rate * nodes) + layer * rate < 1)

    low, high = (most if is_defective(most) else 0.0), most
    while high - low > 0.1:
        middle = (low + high) / 2
        low, high = (middle, high) if is_defective(middle) else (low, middle)
    return low


class RenewalLattice:
    """The solution on `cells` steps up to `span`, less its known kinks. Over the span it falls by about e^−fall."""

    def __init__(self, equation: RenewalEquation, span: float, cells: int, fall: float, kernel: Array) -> None:
        self.span, self.cells, self.fall, self.step = span, cells, fall, span / cells
        tilt = fall - _DAMPING
        self._tilt = (tilt if abs(tilt) > 1 else -1.0) / cells  # Clear of zero, since transforms are divided by s.
        count, nodes = _PERIOD * cells, STENCIL[0] + np.arange(len(kernel))
        angles = 2 * np.pi / count * np.arange(count // 2 + 1)
        s, growth = 1j * angles - self._tilt, np.exp(self._tilt * nodes)

        @cache
        def transforms(tail: Tail | None) -> tuple[Array, Array, float]:
            """Those of the tail and of its integral to infinity, both cut off at the span; and that integral at 0."""
            if tail is None:
                return np.zeros(1), np.zeros(1), 0.0
            weights = kernel if tail is equation.kernel else tail.lattice(self.step, cells)
            left, padded = float(tail.beyond(span)), np.zeros(count)
            padded[nodes] = weights * growth
            whole, own = left + float(weights.sum()), np.fft.rfft(padded)
            at_end = np.resize(np.exp(-2j * np.pi / _PERIOD * np.arange(_PERIOD)), len(s))
            return own, (whole - own - left * math.exp(self._tilt * cells) * at_end) / s, whole

        layer, (_, forcing, start) = equation.layer / self.step, transforms(equation.source)
        divisor = 1 + layer * s - transforms(equation.kernel)[0]
        solution = (layer * equation.initial + forcing) / divisor
        # The transform of `_kinks`, term by term.
        (jumps, jumps_beyond, _), (source_jumps, source_beyond, _) = map(transforms, equation._kinked(span))
        remainder = solution - source_beyond + start * jumps_beyond
        if layer:
            once = 1 / (1 + layer * s)
            remainder -= layer * once * (source_jumps + ((equation.initial - start) * once - start) * jumps)
        smoothing = np.exp(-36 * (angles / np.pi) ** 8)
        self._values = np.fft.irfft(remainder * smoothing, count)
        size = np.abs(solution)
        self._noise = 4 * _EPS * float(np.mean(smoothing * (size + (size + start / np.abs(s)) / np.abs(divisor))))

    def at(self, x: Array) -> Array:
        return interpolate(self._values, x / self.step) * np.exp(-self._tilt * (x / self.step))

    def rounding(self, x: Array) -> Array:
        return self._noise * np.exp(-self._tilt * (x / self.step))
