"""One tensor train on the bounding box."""
