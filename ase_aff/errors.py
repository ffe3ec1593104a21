"""What the package raises and warns with."""


class AFFError(Exception):
    """Something the user can put right. The message names the cause and the fix."""


class UnreadableInputError(AFFError):
    """A file of frames, a model file or a run folder is missing, damaged or in an unknown format."""


class WrongMoleculeError(AFFError):
    """Atoms have another formula, other bonds, or another charge or spin than they must have."""


class ReferenceFailedError(AFFError):
    """A reference method cannot run, or its calculations keep failing."""


class TooLargeError(AFFError):
    """A job needs more memory than it may use."""


class AFFWarning(UserWarning):
    """Something doubtful that does not stop the work."""
