"""What the comparison asks of a peer, and the search for its settings."""

from collections.abc import Callable
from functools import cache
from subprocess import CalledProcessError
from typing import NamedTuple

import numpy as np


class Peer(NamedTuple):
    """Another program.

    Attributes:
        fit: Takes frames and settings. Gives an ASE calculator, and a function that lists the program's
            ways to predict from positions (N, 3) without ASE.
        settings: The values to choose from for each, in order.
    """

    fit: Callable
    settings: dict[str, tuple]


def force_mae(calculator, frames):
    """In eV/Å."""
    return float(
        np.mean([np.abs(calculator.get_forces(atoms.copy()) - atoms.get_forces()) for atoms in frames])
    )


def best_settings(peer, frames, validation):
    """From the middle of every list, move each setting in turn for as long as the error falls."""

    def settings_at(places):
        return {
            name: values[place] for (name, values), place in zip(peer.settings.items(), places, strict=True)
        }

    @cache
    def error_at(places):
        if not all(
            0 <= place < len(values) for place, values in zip(places, peer.settings.values(), strict=True)
        ):
            return np.inf
        try:
            return force_mae(peer.fit(frames, **settings_at(places))[0], validation)
        except (RuntimeError, np.linalg.LinAlgError, CalledProcessError):  # too little regularisation
            return np.inf

    best = tuple(len(values) // 2 for values in peer.settings.values())
    for axis in range(len(best)):
        for move in (-1, 1):
            start = best
            while error_at(trial := (*best[:axis], best[axis] + move, *best[axis + 1 :])) < error_at(best):
                best = trial
            if best != start:
                break
    return settings_at(best)
