"""Settings, Lightning modules, callbacks, and one run from start to end."""
