"""Questions about DOLFINx spaces, functions and conditions."""
