"""The matrices, loads and constraints of an equation, reassembled when its data change."""
