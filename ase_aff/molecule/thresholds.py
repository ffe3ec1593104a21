"""Every threshold for "is this a bond?".

A pair's *bond ratio* is its distance over the sum of its covalent radii. BONDED alone draws a bond graph.
The others leave a margin on one side of it, for a question whose answer heat must not change.
"""

OVERLAPPING = 0.5  # a slip in the input, for which no reference is called
CRUSHED = 0.65  # well under a triple bond's 0.77: not worth a label, and refused as a start
UNSTABLE = 0.7  # no stable molecule has such a pair, so bonds cannot be read from this frame
SHORTEST_BOND = 0.75  # of a molecule at rest, just under a triple bond
DOUBLE_BOND = 0.895  # a shorter bond does not turn. An amide's C–N and an ester's C–O are above 0.9
MULTIPLE_BOND = 0.95  # the longest that a built geometry may make a double or triple bond
FORMED = 1.1  # a full bond, which a collision or a shared proton does not reach
LONGEST_BOND = 1.15  # of a molecule at rest. Heat alone takes no other pair under it
BONDED = 1.25
SHARING = 1.4  # a hydrogen may be shared among partners this near; with none it is astray
APPROACHING = 1.45  # to the label checks, a pair that came here from APART has begun to react
OPENED = 1.5  # heat alone takes no bond so far: hot alkanes reach 1.38
NO_ORDER = 1.6  # where the label checks' bond order, which is 1 at FORMED, has fallen to 0
HALF_BOND = 1.65  # a saddle's half bonds are shorter, and most pairs two bonds apart longer
BROKEN = 1.85  # beyond a warm bond pulled by 60%, and the longest half bond of an early or late saddle
APART = 2.0  # further than the two ends of an angle ever are
HYDROGEN_BOND = 2.1  # within it, a hydrogen is ready to move to an acceptor
FLUNG_OFF = 2.5  # further than shaking takes an atom

# Fractions of the frames in which a pair is BONDED.
OFTEN = 0.1  # it is a bond: low enough to count one that is often stretched, high enough to ignore collisions
FIRM = 0.9  # without it, a geometry is not this molecule
