"""The keys under which a restart file stores the state of error control.

The keys belong to the file format, and the attributes belong to the code, which may change without
a new format. A key that is missing from a file leaves its attribute at the default, and a key that
is not listed here is ignored. Either way the run goes on within its tolerance.
"""

import math
import sys
from typing import Any

from ..control.state import ControlState

_ATTRIBUTES = {
    "step": ("controller", "dt"),
    "step_after_breakpoint": ("controller", "dt_after_breakpoint"),
    "degree": ("controller", "degree"),
    "held": ("controller", "steps_unchanged"),
    "forced": ("controller", "forced_steps"),
    "shortest": ("controller", "min_step_fraction"),
    "tightening": ("controller", "tolerance_factor"),
    "repeated": ("controller", "repetition_cost"),
    "conceded": ("controller", "conceded_error"),
    "lasting": ("controller", "errors_accumulate"),
    "peak": ("controller", "longest_dt"),
    "unstable": ("controller", "noisy_steps"),
    "looks_ahead": ("controller", "looks_ahead"),
    "share": ("min_share", "value"),
    "share_adapts": ("min_share", "is_adaptive"),
    "hidden_jump_limit": ("min_share", "hidden_jump_limit"),
    "peak_error": ("min_share", "peak_error"),
    "sizes": ("sizes", "remembered"),
    "borrowed": ("sizes", "borrowed"),
    "travelled": ("sizes", "travelled"),
    "turned": ("sizes", "turned"),
    "strayed": ("extremes", "worst_relative"),
    "extremes": ("extremes", "by_field"),
}
"""Maps each key of the header's "control" entry to (part, name), for the value that is held in the
attribute `ControlState.<part>.<name>`."""


def describe_control(control: ControlState) -> dict[str, Any]:
    """Return the state of error control as a dictionary for a restart file's JSON header.

    JSON has no infinity, so an infinite step size is stored as None, and an infinite
    `conceded_error` as the largest float.
    """
    stored = {
        key: getattr(getattr(control, part), name) for key, (part, name) in _ATTRIBUTES.items()
    }
    for key in ("step", "step_after_breakpoint"):
        stored[key] = None if stored[key] == math.inf else stored[key]
    stored["conceded"] = min(stored["conceded"], sys.float_info.max)
    return stored


def read_control(stored: dict[str, Any], field_count: int) -> ControlState:
    """Return the state of error control from the header of a restart file of any version."""
    control = ControlState()
    for key, (part, name) in _ATTRIBUTES.items():
        if stored.get(key) is not None:
            setattr(getattr(control, part), name, stored[key])
    sizes = control.sizes
    # Version 1 of the file format stores one reference magnitude for a whole symmetric tensor, or
    # for a mixed space that contains one. Discard such magnitudes, since each field needs its own.
    if len(sizes.remembered.get("u", [])) != field_count:
        sizes.remembered = {}
    # Version 1 of the file format stores one time, "sizes_until", before which no reference
    # magnitude decays. Turn those magnitudes into lower bounds that expire at that time.
    if until := stored.get("sizes_until"):
        sizes.borrowed = {name: [[until, *row]] for name, row in sizes.remembered.items()}
    return control
