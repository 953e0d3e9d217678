"""The kernels of `Convolution`, which are known only by their values."""
