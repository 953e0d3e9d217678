"""What later solves take over from earlier ones: the preconditioner, and a basis."""
