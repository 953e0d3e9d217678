"""The FFT format: operators on a uniform grid, as Toeplitz or circulant matrices."""
