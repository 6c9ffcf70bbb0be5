"""`paradin plan`: the best settings, and the time that they would take on a machine of many ranks."""
