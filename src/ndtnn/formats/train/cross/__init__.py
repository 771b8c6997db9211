"""Sources that depend on u in a train, by a cross approximation that moves with the sweep."""
