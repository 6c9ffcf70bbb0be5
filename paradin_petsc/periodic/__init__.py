"""The search for a periodic state. It is a client of the forward solver, which steps each period for it."""
