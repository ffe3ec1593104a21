"""The rule for a job's settings: one that is not known to be harmless is part of the level of theory.

Each program's reader lists only the settings that it knows: those that it words itself, and those that change
how a job runs, what it prints, or its noise. A gap in such a list makes two names for one level, which the
user is told of and can merge. It cannot make one name for two.
"""

import re
import zlib
from collections.abc import Iterable

_LONGEST = 60
# How the names of the usual families of basis sets start.
BASIS = re.compile(
    r"(ma-|dkh-|zora-)*def2?-|.*cc-p|[346]-\d+.*g|sto-|(aug-)?pc|(ano|sarc|x2c)-|(sv|[tq]zv)|mini"
)


def unknown_among(settings: Iterable[str], known: re.Pattern[str]) -> list[str]:
    """The settings that `known` does not match in full."""
    return [setting for setting in settings if not known.fullmatch(setting)]


def basis_name(text: str) -> str:
    """One spelling for 6-31G(d) and 6-31g*."""
    return text.lower().replace("(d,p)", "**").replace("(d)", "*")


def checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def shortened(text: str) -> str:
    """The text, or its checksum if it is too long for the name of a level."""
    return text if len(text) < _LONGEST else checksum(text)
