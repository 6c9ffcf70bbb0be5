"""The PCs on the kernel, against stepping."""
