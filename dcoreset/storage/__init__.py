"""Files anywhere: locations, atomic writes, stores' faults, and keeping secrets out of messages."""
