"""Settings, the Lightning modules, and each kind of solve from start to end."""
