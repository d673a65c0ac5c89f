"""NumPy's own normal numbers from its generator SFC64, by the same ziggurat, in a fraction of NumPy's time."""

import functools

import numpy as np

from ares_hpc.mesh.cpu.jit import Kernel
from ares_hpc.mesh.cpu.tracing import DOUBLE, INT, Doubles, Int, Ints, Real, Reals, Value, Variable, when, while_


def normals(generator: np.random.Generator, skip: int, scale: float, out: np.ndarray) -> None:
    state = generator.bit_generator.state
    if state["bit_generator"] == "SFC64" and len(out) and (layers := _layers()):
        _ziggurat(out, skip, scale, state["state"]["state"].view(np.int64), *layers)
    else:
        out[:] = scale * generator.standard_normal(skip + len(out))[skip:]


@functools.cache
def _layers() -> tuple[np.ndarray, np.ndarray] | None:
    """Each layer's bound for a sure hit, and the widths and heights. None if this NumPy draws in another way.

    The widths are NumPy's to the last bit: each is its number for random bits that mean one step into that layer.
    """
    bits, steps = np.random.SFC64(0), np.zeros(256)
    generator, state = np.random.Generator(bits), bits.state
    start = state["state"]["state"].view(np.int64).copy()
    expected = generator.standard_normal(1000)
    for layer in range(256):
        bits.state = state | {"state": {"state": np.array([512 + layer, 0, 0, 0], np.uint64)}}
        steps[layer] = generator.standard_normal()
    with np.errstate(all="ignore"):
        bounds = (2.0**52 * np.append([steps[-1], 0], steps[1:-1]) / steps).astype(np.int64)
    layers = bounds, np.array([steps, np.append(1, np.exp(-((2.0**52 * steps[1:]) ** 2) / 2))])
    _ziggurat(found := np.zeros(1000), 0, 1.0, start, *layers)
    return layers if np.allclose(found, expected, rtol=1e-12) else None


@Kernel
def _ziggurat(out: Reals, skip: Int, scale: Real, state: Ints, bounds: Ints, layers: Doubles) -> None:
    words, i, size = [Variable(state[number]) for number in range(4)], Variable(skip * -1), out.shape()

    def random_bits() -> Value:
        a, b, c, count = (word.value for word in words)
        result = a + b + count
        for word, value in zip(words, (b ^ b >> 11, c * 9, (c << 24 | c >> 40) + result, count + 1), strict=True):
            word.value = value
        return result

    def uniform() -> Value:
        return (random_bits() >> 11).to(DOUBLE) * 2.0**-53

    def exponential() -> Value:
        return (uniform() * -1.0 + 1.0).apply("log") * -1.0

    for _ in while_(lambda: i.value < size):
        bits, at = random_bits(), i.value
        layer, steps = bits & 255, bits >> 9 & 2**52 - 1
        x, sign = Variable(steps.to(DOUBLE) * layers[layer]), Variable(bits)
        i.value += 1
        with when(steps >= bounds[layer], likely=False):
            with when(layer > 0):
                height = (layers[layer + 255] - layers[layer + 256]) * uniform() + layers[layer + 256]
                i.value = i.value.where(height < (x.value * x.value * -0.5).apply("exp"), at)
            with when(layer < 1):
                edge, depth = layers[255] * 2.0**52, Variable(scale.like(0.0))
                for _ in while_(lambda: x.value * x.value >= depth.value * 2.0):  # noqa: B023
                    x.value, depth.value = exponential() / edge, exponential()
                x.value, sign.value = x.value + edge, steps
        out[at.where(at > 0, 0)] = (x.value.viewed(INT) ^ sign.value >> 8 << 63).viewed(DOUBLE) * scale
