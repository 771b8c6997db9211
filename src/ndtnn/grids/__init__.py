"""A problem on one uniform grid, for shapes and data that do not separate."""
