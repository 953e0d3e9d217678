"""The H² format, for any kernel that is smooth at a distance."""
