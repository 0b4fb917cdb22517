"""The forms that a cluster self-energy can take."""
