"""A file of flagged frames, which several monitors and runs may add to at once."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryWriter

from ase_aff.data.writing import format_for, write_frames
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFError
from ase_aff.files import atomic_write, check_writable, exclusive
from ase_aff.geometry.electrons import ElectronicState, state_of


class FlagFile:
    """Each change replaces the whole file, so that a kill never leaves half of a frame."""

    def __init__(self, path: Path, domain: Domain, state: ElectronicState) -> None:
        self.path = path.absolute()  # the run may change its working folder
        self._format = format_for(path)
        check_writable(path)
        self._before = self._after = b""  # the file without and with our latest frame
        if self._contents():
            last = self._read("-1:")[0]
            is_ours = "uncertainty" in last.info and _is_of(last, domain)
            if not is_ours or state_of(last, f"the last frame of {path}").contradicts(state):
                subject = f"{domain.name} with {state}" if state else domain.name
                raise AFFError(
                    f"{path} holds something other than flagged frames of {subject}. Choose another file."
                )

    def add(self, frame: Atoms, *, in_place_of: Atoms | None = None) -> None:
        """Append a frame, and take out the one that this object added last if that is named."""
        with exclusive(self.path), atomic_write(self.path) as scratch:
            contents = self._contents()
            if in_place_of is None or not contents:
                self._before = contents
            elif contents != self._after:  # another monitor has written since
                others = self._read(":")
                for index in [index for index, one in enumerate(others) if _is_same(one, in_place_of)][-1:]:
                    del others[index]
                if others:
                    write_frames(scratch, others)
                self._before = scratch.read_bytes()
            scratch.write_bytes(self._before)
            if self._format == "traj":
                with TrajectoryWriter(scratch, "a") as writer:
                    writer.write(frame)
            else:
                with scratch.open("a", encoding="utf-8") as text:
                    ase.io.write(text, frame, format="extxyz")
            self._after = scratch.read_bytes()

    def _contents(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def _read(self, index: str) -> list[Atoms]:
        try:
            return list(ase.io.iread(self.path, index, self._format, do_not_split_by_at_sign=True))
        except Exception as error:  # ASE's readers raise many kinds
            raise AFFError(
                f"Cannot add flagged frames to {self.path}: it is not readable ({error}). "
                "Choose another file."
            ) from error


def _is_of(frame: Atoms, domain: Domain) -> bool:
    if domain.keeps_cell:
        return bool(np.isin(frame.numbers, domain.numbers).all())
    return frame.get_chemical_formula() == domain.name


def _is_same(stored: Atoms, ours: Atoms) -> bool:
    """Up to a text file's rounding."""
    alike = stored.info.get("step") == ours.info["step"] and len(stored) == len(ours)
    return alike and np.allclose(stored.positions, ours.positions, rtol=0, atol=1e-7)
