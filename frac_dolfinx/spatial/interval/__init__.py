"""Matrix entries of fractional derivatives and radial kernels on 1D meshes."""
