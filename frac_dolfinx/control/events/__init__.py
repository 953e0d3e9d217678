"""Detect events, such as pulses or contact, that occur inside a step but not at its two ends.

Each kind of event is a subclass of `Event` in its own file.
"""
