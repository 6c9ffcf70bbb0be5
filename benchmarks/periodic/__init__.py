"""The periodic state, against stepping until it settles."""
