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


def step_seconds(calculator, start, seconds=0.3):
    """What dynamics asks of a calculator: forces in small steps along a vibration about `start`."""
    atoms, swing = start.copy(), np.random.default_rng(0).normal(0, 0.05, start.positions.shape)
    geometries = cycle([start.positions + np.sin(2 * np.pi * step / 31 + 0.1) * swing for step in range(31)])
    atoms.calc = calculator

    def step():
        atoms.positions = next(geometries)
        atoms.get_forces()

    return seconds_per_call(step, seconds)
