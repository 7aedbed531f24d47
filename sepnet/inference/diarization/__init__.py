"""The default's second scale of grouping: who speaks when, over a whole recording.

The fit to a chunk parts the voices that sound at once, but a unit may hold one talker's turn and then another's.
Voiceprints decide whose each stretch of each unit is:

    voices --> clustering --> tracking --> allocation --> masks and turns
"""
