"""What every part needs: errors, array types, collectives and interrupts."""
