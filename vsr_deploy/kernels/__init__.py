"""C kernels for the flow and the warp on a CPU. Each has a plain twin that runs where there is no compiler."""
