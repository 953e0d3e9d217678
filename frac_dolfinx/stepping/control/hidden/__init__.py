"""What the ends of a step do not show."""
