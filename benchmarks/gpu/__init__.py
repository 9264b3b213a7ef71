"""What the CUDA path costs, and ``make gpu-check``, which tries it on a real card."""
