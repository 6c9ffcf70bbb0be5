"""paradin_bdf on finite-element programs."""
