"""From a system as given to the form that is reduced: checks, the steady state, and the shift to it."""
