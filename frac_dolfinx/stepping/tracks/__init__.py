"""Apply one scheme to every operand that is remembered, and join the results."""
