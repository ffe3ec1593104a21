"""What a reader hands back."""

from dataclasses import dataclass, field

from ase import Atoms

from ase_aff.data.units import Units


@dataclass
class Contents:
    """The chosen frames of one file, with labels and units as the file has them."""

    format: str
    frames: dict[int, Atoms] = field(default_factory=dict)  # by index in the file
    stated: Units = Units()  # what the file or its format fixes
    usual: Units = Units()  # what holds if neither the file nor the user says
    unit_is_a_guess: bool = False  # whether `usual` is too weak a custom to follow silently
    keys_applied: bool = False  # whether the labels are already the ones wanted, whatever keys are named
    holds_forces: bool = False  # whether the format rules out gradients in their place
    has_jobs: bool = False  # whether each frame's `info` has the number of its job
    free_energies: bool = False  # whether the energies are those of smeared occupations
    step_numbers: dict[int, int] = field(default_factory=dict)  # the run's own, by index
    damaged: dict[int, str] = field(default_factory=dict)  # why a frame could not be read, by index
    notes: list[str] = field(default_factory=list)  # what the user should be warned of
