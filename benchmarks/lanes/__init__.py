"""The PCs and -ts_type paradin on the kernel, against stepping; and the kernel against other LUs."""
