"""Timing short calls. It imports nothing of ours, so that it can time another release."""

import time
from itertools import cycle

import numpy as np


def seconds_per_call(work, seconds=0.3, rounds=5):
    """The median over several rounds, after a first call that may compile."""
    work()
    times = []
    for _ in range(rounds):
        started, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - started) < seconds:
            work()
            calls += 1
        times.append(elapsed / calls)
    return float(np.median(times))


def step_seconds(calculator, frames):
    """What dynamics asks of a calculator: forces at new positions."""
    atoms, geometries = frames[0].copy(), cycle([frame.positions for frame in frames])
    atoms.calc = calculator

    def step():
        atoms.positions = next(geometries)
        atoms.get_forces()

    return seconds_per_call(step)
