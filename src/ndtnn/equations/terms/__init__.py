"""The kinds of term that an equation adds up, one to a file, each with its own factors."""
