"""The hierarchical (H²) matrix format, for any kernel that is smooth away from the origin."""
