"""Error control under `rtol`: error estimates, the step-size controller, and events."""
