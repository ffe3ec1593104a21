"""The training frames in a model file."""

from pathlib import Path

from ase_aff.data.container import damaged, read_tree
from ase_aff.data.dataset import Stack
from ase_aff.data.units import CONVERTED
from ase_aff.readers.formats.contents import Contents


def read_model_frames(path: Path, index: slice) -> Contents:
    try:
        data = Stack.from_stored(read_tree(path)["training"])
    except (KeyError, TypeError) as error:
        raise damaged(path, f"a part is missing or out of place ({error})") from error
    frames = {frame: data.frame(frame) for frame in range(len(data))[index]}
    return Contents("ase-aff model", frames, CONVERTED, keys_applied=True, holds_forces=True)
