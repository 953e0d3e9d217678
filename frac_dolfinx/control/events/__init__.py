"""Things inside a step that its two ends do not show. Each file defines one kind of `Event`."""
