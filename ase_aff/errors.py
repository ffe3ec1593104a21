"""What the package raises and warns with."""


class AFFError(Exception):
    """Something the user can put right. The message names the cause and the fix."""


class AFFWarning(UserWarning):
    """Something doubtful that does not stop the work."""
