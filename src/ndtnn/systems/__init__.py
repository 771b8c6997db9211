"""The equations that a format solves: a linear system, a time step, an eigenproblem."""
