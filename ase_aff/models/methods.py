"""The table of methods. Code outside `models/` asks what a method can do, and never which it is."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from ase_aff.errors import AFFError


@dataclass(frozen=True)
class Method:
    """A way to train a model. Its options are the keywords of `train` that its `fit` takes."""

    name: str
    options: tuple[str, ...]
    conserves_energy: bool
    needs_forces: bool  # in every frame
    takes_guide: bool
    keeps_cell: bool = False  # whether its domain is any atoms of some elements, and not one molecule

    @property
    def package(self) -> ModuleType:
        """Its code, imported only now so that using a model does not wait for the other methods.

        It has `fit`, `from_stored` and `memory_needed`, and may have `notice_before` and `notice_after`,
        and a `MODEL_CLASS` with more public members than `Model`.
        """
        return import_module(f"ase_aff.models.{self.name}")


AUTO = "auto"  # in place of a name: the local method for periodic systems, and else the default
DEFAULT_METHOD = Method(
    "conservative", ("walls", "solver"), conserves_energy=True, needs_forces=False, takes_guide=True
)
_ATOMIZED = Method(
    "atomized",
    ("kernel", "estimator", "kernel_range", "nugget", "energy_range", "energy_nugget"),
    conserves_energy=False,
    needs_forces=True,
    takes_guide=False,
)
LOCAL_METHOD = Method(
    "local", ("cutoff",), conserves_energy=True, needs_forces=False, takes_guide=True, keeps_cell=True
)
METHODS = {method.name: method for method in (DEFAULT_METHOD, _ATOMIZED, LOCAL_METHOD)}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise AFFError(f"There is no method {name!r}. Choose from {', '.join(map(repr, [AUTO, *METHODS]))}.")
    return METHODS[name]
